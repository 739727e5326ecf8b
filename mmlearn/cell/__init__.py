"""A cell over its slots: the scenario, the loop, and the parts of a slot."""
