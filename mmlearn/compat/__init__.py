"""All that exists only for the files and folders of older releases.

Each module translates at the door, so that the rest of the package knows only today's formats.
"""
