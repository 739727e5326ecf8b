"""Which part of which data a run used, whatever the file's name, format or precision.

A record holds the range of items, `start` and `stop`, and two hashes: `contents`, of every item,
and `digest`, of the first and last. Records with no `version` hold only the second.
The items of one long trace are its snapshots. Where each drop is a trace, those two hashes are of
its snapshot 0, so that the drop is known with time cut as well, and `later` is a hash of the rest.
"""

from collections.abc import Mapping
from typing import Any

VERSION = 2


def same_data(first: Mapping[str, Any] | None, second: Mapping[str, Any] | None) -> bool:
    """Whether two records are of one array, by the strongest hash that both hold."""
    if not first or not second:
        return False
    key = "contents" if "contents" in first and "contents" in second else "digest"
    return first[key] == second[key]


def overlaps(first: Mapping[str, Any] | None, second: Mapping[str, Any] | None) -> bool:
    """Whether two records share an item. None, for generated channels, overlaps nothing."""
    if not first or not second or not same_data(first, second):
        return False
    return first["start"] < second["stop"] and second["start"] < first["stop"]
