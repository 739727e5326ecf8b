"""The air: the base class, the users' power, and blockage."""
