"""Sources of drops, and what the base station gets to know of them."""
