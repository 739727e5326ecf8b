"""Generated channels and sites, and the source that draws drops from any channels."""
