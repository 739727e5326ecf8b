"""A file's time axis, as the slots of drops."""

from functools import lru_cache

import numpy as np

from mmlearn.core.errors import InputError, require_integer
from mmlearn.readers.files.layout import ChannelArray

# Of a batch's coming slots, this many chunks are read at once.
_CHUNKS_AHEAD = 2


class Trace:
    """Serves drops slot by slot, from blocks of slots that it reads ahead.

    items: those of the array that may be used. slots: how long a drop lasts.
    starts: the item at which each drop begins.
    """

    def __init__(self, array: ChannelArray, items: range, slots: int) -> None:
        require_integer("slots", slots)
        self._array, self._items, self.slots = array, items, slots
        length = len(items) if array.is_one_trace else array.snapshots
        if slots > length:
            what = "this part of the trace" if array.is_one_trace else "each drop"
            raise InputError(
                f"{what} in {array.path} has only {length} snapshots on its time axis, so lower "
                f"slots (or fairness.slots): a drop plays {slots} slots."
            )
        self.starts = items[: length - slots + 1 : slots] if array.is_one_trace else items
        # Two blocks, so that a look back at an earlier slot does not displace the present one.
        self._block = lru_cache(maxsize=2)(array.read_runs)

    def read(self, starts: list[int], slot: int) -> np.ndarray:
        """[drops, subcarriers, users, elements]. Before slot 0, a drop is as it is in slot 0."""
        array, slot = self._array, max(slot, 0)
        length = self._items.stop - max(starts) if array.is_one_trace else array.snapshots
        if slot >= length:
            raise InputError(f"slot {slot} is past the end of the trace in {array.path}")
        span = min(self.slots, max(1, _CHUNKS_AHEAD * array.chunk_length // len(starts)))
        first = slot - slot % span
        block = self._block(tuple(starts), range(first, min(first + span, length)))
        return block[:, slot - first]

    def notes(self) -> list[str]:
        slots, array = self.slots, self._array
        if not array.is_one_trace:
            return [
                f"Each drop is a trace, whose slot t is snapshot t. A drop of {slots} slot"
                f"{'s' * (slots > 1)} leaves its last {array.snapshots - slots} snapshots unused."
            ]
        return [
            f"The trace is cut into consecutive drops of {slots} snapshot{'s' * (slots > 1)}, one "
            f"for each slot: that makes {len(self.starts)}, with {len(self._items) % slots} left "
            "over. Such drops are not independent. The intervals allow for that, and none is "
            "given where the trace is too short for one."
        ]
