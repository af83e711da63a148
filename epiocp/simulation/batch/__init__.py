"""Many policies or values, integrated side by side."""
