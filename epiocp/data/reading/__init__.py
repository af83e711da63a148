"""From a published file to a frame of counts by date."""
