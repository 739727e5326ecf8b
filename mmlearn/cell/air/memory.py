"""The memory of a part of the air, and how it gets from the channels to each scheduler's cell.

`before_hearing` runs where the channels are drawn: once for all schedulers, and perhaps long before
a slot is played. So what it has noted travels with each slot's drops, as `Notes`.
"""

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mmlearn.channels.base import Stream
from mmlearn.channels.source import DropSource
from mmlearn.core.drops import Drops


class Notes(NamedTuple):
    """A memory as `before_hearing` left it in one slot. missed: keys that it sought in vain."""

    values: dict[Any, Any]
    missed: frozenset[Any]


class AirMemory(dict[Any, Any]):
    """A dict for a part's own state on some drops, which also draws its random numbers.

    source, numbers, split: which drops these are.
    drop_count: the length of the axis of the drops, which holds every cell of every copy.
    drawn: in `before_hearing`, the slot's true drops as they were before any part of the air.
    """

    drawn: Drops

    def __init__(
        self, source: DropSource, numbers: Sequence[int], split: str, stream: int, copies: int = 1
    ) -> None:
        self.source, self.numbers, self.split, self._copies = source, numbers, split, copies
        keys = source.drop_keys(numbers, split)
        self.drop_count = copies * len(keys)
        self._generators = [key.generator(Stream.AIR, stream) for key in keys]
        self._missed: set[Any] = set()
        self._notes = Notes({}, frozenset())

    def uniform(self, *shape: int) -> Tensor:
        """[drops, *shape] new numbers in [0, 1).

        They depend on the drop and on how many were drawn before, never on the batch. So draw as
        many in a slot whatever was decided, and every scheduler meets the same.
        """
        values = torch.from_numpy(np.stack([rng.random(shape) for rng in self._generators]))
        values = values.to(self.source.device, self.source.dtype)
        # Rounding to single precision must not reach 1.
        return torch.cat([values.clamp_max(1 - 2**-24)] * self._copies)

    def __contains__(self, key: object) -> bool:
        is_held = super().__contains__(key)
        if not is_held:
            self._missed.add(key)
        return is_held

    def get(self, key: Any, default: Any = None) -> Any:
        return self[key] if key in self else default  # noqa: SIM401

    def notes(self) -> Notes:
        """Of this moment, so that a later slot's changes in place do not reach them."""
        earlier = self._notes.values
        values = {key: _copied(value, earlier.get(key)) for key, value in self.items()}
        self._notes = Notes(values, frozenset(self._missed - values.keys()))
        return self._notes

    def recall(self, notes: Notes) -> None:
        """Take in a slot's notes, in place of those of the slot before."""
        for key in self._notes.values:
            self.pop(key, None)
        self._notes = notes
        self.update({key: self._for_each_copy(value) for key, value in notes.values.items()})

    def used_before_hearing(self) -> dict[Any, Any]:
        """What is now under each key that `before_hearing` has set or sought."""
        return {key: self.get(key) for key in (*self._notes.values, *self._notes.missed)}

    def _for_each_copy(self, value: Any) -> Any:
        """An array with a row for each drop, or for each of its subcarriers, is repeated."""
        drops = self.drop_count // self._copies
        rows = (drops,), (drops * self.source.system.subcarriers,)
        if isinstance(value, Tensor | np.ndarray) and value.shape[:1] in rows:
            return value[np.tile(np.arange(len(value)), self._copies)]
        return _copied(value)


def _copied(value: Any, earlier: Any = None) -> Any:
    """earlier: a copy that may still serve, since the notes of all slots may be kept at once."""
    if isinstance(value, Tensor):
        is_unchanged = isinstance(earlier, Tensor) and earlier.equal(value)
        return earlier if is_unchanged else value.clone()
    return copy.copy(value) if isinstance(value, np.ndarray | list | dict | set) else value
