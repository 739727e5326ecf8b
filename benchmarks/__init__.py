"""Measurements for the docs. Run each from the project's root, on an otherwise idle machine."""
