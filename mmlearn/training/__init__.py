"""Training the pointer network with Lightning."""
