"""Where the error is, and the next mesh."""
