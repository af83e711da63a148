"""Global search, given a function that scores points: where to look, and which points mark valleys."""
