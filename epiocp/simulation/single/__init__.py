"""One policy, integrated accurately."""
