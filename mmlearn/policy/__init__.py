"""The pointer network, and the schedulers built on it."""
