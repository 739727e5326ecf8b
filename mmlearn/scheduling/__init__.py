"""The base class of every scheduler, the wrappers around one, and the index."""
