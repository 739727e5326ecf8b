"""The types that carry everything: the system, the drops and their fields, and errors."""
