"""From a frame of counts to estimates, and onward to a plan."""
