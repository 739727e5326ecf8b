"""Config -> objects -> run. The only package that knows Hydra."""
