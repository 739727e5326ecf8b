"""Which part of which data a run used, whatever the file's name, format or precision.

A record holds the range of items, `start` and `stop`, and two hashes: `contents`, of every item,
and `digest`, of the first and last. Records with no `version` hold only the second.
The items of one long trace are its snapshots. Where each drop is a trace, those two hashes are of
its snapshot 0, so that the drop is known with time cut as well, and `later` is a hash of the rest.
"""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from mmlearn.readers.files.layout import ChannelArray

VERSION = 2


def identity(array: ChannelArray) -> dict[str, Any]:
    """The part of a record that is the same for every portion. It reads the whole array."""
    ends = array.read(np.array([0, array.items - 1])).astype(np.complex64)
    digest = hashlib.sha256(ends.tobytes()).hexdigest()
    record = {"version": VERSION, "contents": _hashed(array, range(1)), "digest": digest}
    later = range(1, array.snapshots)
    return record | {"later": _hashed(array, later)} if later else record


def _hashed(array: ChannelArray, snapshots: range) -> str:
    contents = hashlib.sha256(repr((array.subcarriers, array.users, array.elements)).encode())
    for _, values in array.chunks(range(array.items), snapshots):
        # Single precision's digits with double's range. Adding zero turns -0 into 0.
        mantissa, exponent = np.frexp(values.view(np.float64))
        rounded = np.ldexp(mantissa.astype(np.float32).astype(np.float64), exponent) + 0
        contents.update(rounded.tobytes())
    return contents.hexdigest()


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
