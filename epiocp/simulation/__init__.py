"""Integration of a given policy, independent of how it was found."""
