"""The shipped pointer network."""
