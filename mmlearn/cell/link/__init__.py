"""Links: the base class, the two that choose an MCS, and their repeats."""
