"""Traffic: the base class, the built-in kinds, and mixes of them."""
