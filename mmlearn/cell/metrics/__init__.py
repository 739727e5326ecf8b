"""Metrics: the base class, the built-in ones, and the tally that a cell keeps of them."""
