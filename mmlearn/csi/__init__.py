"""What the base station knows of the channel: hearings, trackers and reports."""
