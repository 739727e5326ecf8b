"""Delays that are saved beside path gains."""

import itertools
import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from mmlearn.readers.files.stored import Entry, StoredArray

_NAME = re.compile(r"(^|[._])(taus?|delays?|toas?)($|[._])", re.IGNORECASE)


class Delays(NamedTuple):
    """axes: the channel's axes along which the delays run."""

    name: str
    stored: StoredArray
    axes: tuple[str, ...]

    def phases(self, carrier_hz: float, lengths: Mapping[str, int]) -> np.ndarray:
        """exp(-j 2 pi f delay), with an axis for each of `lengths`."""
        seconds = self.stored.fetch((slice(None),) * len(self.stored.shape)).astype(np.float64)
        seconds = seconds.reshape([n if axis in self.axes else 1 for axis, n in lengths.items()])
        # A path that does not exist may have NaN for its delay.
        return np.exp(-2j * np.pi * carrier_hz * np.nan_to_num(seconds))


def delays_along(
    axis: str, lengths: Mapping[str, int], others: Mapping[str, Entry]
) -> list[Delays]:
    """Each way in which an array of delays fits the channel's axes, if `axis` holds the paths."""
    found = []
    for name, other in others.items():
        if isinstance(other, StoredArray) and _NAME.search(name):
            long = [length for length in other.shape if length > 1]
            for axes in itertools.combinations([a for a in lengths if a != "complex"], len(long)):
                if axis in axes and [lengths[a] for a in axes] == long:
                    found.append(Delays(name, other, axes))
    # Delays differ from user to user before they differ in any other way.
    return [delays for delays in found if "user" in delays.axes] or found
