"""A user's channels: the readers, the layout of their axes, and `FileChannels`."""
