"""A deployment: masts on a hexagonal grid, users among them, and the channels between them."""
