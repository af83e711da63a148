"""The verdict on a policy. It imports no solver."""
