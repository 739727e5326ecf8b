"""Reading a user's channels: matrices in `files`, and paths in `path_lists`."""
