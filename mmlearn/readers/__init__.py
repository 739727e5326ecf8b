"""Reading a user's channels: matrices in `files`, and paths in `path_lists`.

Both start from the arrays that a reader in `formats` finds in a file, as `stored` describes them.
"""
