"""A user's matrices: which array is the channel, what its axes mean, and `FileChannels`."""
