"""A ray tracer's paths: reading them, and `PathListChannels`, which makes channels of them."""
