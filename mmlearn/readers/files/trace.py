"""A file's time axis: the slots of drops, and each user's common phase along them.

The common phase is the one that all of a user's antennas share. No rate depends on it. A channel
sounder whose ends have no common clock makes it jump, and a tracker then takes a slow user for a
fast one.
"""

from functools import lru_cache

import numpy as np

from mmlearn.core.errors import InputError, require_integer
from mmlearn.readers.files.layout import ChannelArray, scaled_to_peak

# Of a batch's coming slots, this many chunks are read at once.
_CHUNKS_AHEAD = 2
_SAMPLE_TRACES, _SAMPLE_SNAPSHOTS = 8, 64
# With fewer changes of phase to go by, a large one may be chance.
_FEWEST_JUMPS = 32
# Fading and noise change the phase too, but by at most about 5 times what else they change.
_JUMP_OVER_CHANGE, _LEAST_JUMP = 8, 0.02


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

    def __reduce__(self) -> tuple:
        """Without the blocks that were read ahead."""
        return Trace, (self._array, self._items, self.slots)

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


def about_phase_jumps(array: ChannelArray, items: range) -> list[str]:
    """A warning if the common phase is erratic while the rest of the channel is steady.

    With c_t = h_{t-1}^H h_t, the jump is 1 - cos(angle(c_t) - angle(c_{t-1})), which a Doppler
    shift leaves at 0. The change is 1 - 2 |c_t| / (|h_{t-1}|^2 + |h_t|^2), which no common phase
    affects. Both are means over the snapshots, weighted by power, in which all users count alike.
    """
    values = scaled_to_peak(_sample(array, items), (1, 2, 4))
    steps = _steps(values)
    bends = steps[:, 1:] * steps[:, :-1].conj()
    if np.count_nonzero(bends) < _FEWEST_JUMPS:
        return []
    power = (np.abs(values) ** 2).sum(-1)
    change = 1 - 2 * np.abs(steps).sum() / (power[:, 1:] + power[:, :-1]).sum()
    jump = 1 - bends.real.sum() / np.abs(bends).sum()
    if jump < _LEAST_JUMP + _JUMP_OVER_CHANGE * change:
        return []
    return [
        "A user's phase jumps from one snapshot to the next while the rest of its channel hardly "
        "changes, as in a measurement without a common clock. A CSI that tracks the channel takes "
        "this for fast motion, so its rates are too low. Remove the jumps with "
        "+channel.align_phases=true, or align_phases=True in Python."
    ]


def common_phases(array: ChannelArray, items: range) -> np.ndarray:
    """[traces, snapshots, subcarriers, users]: the sum of angle(c_t) up to each snapshot.

    With that phase taken out, each snapshot is as near to the one before as a phase can make it.
    """
    if array.is_one_trace:
        return _along(array, items, range(1))[None]
    return np.stack([_along(array, range(n, n + 1), range(array.snapshots)) for n in items])


def _along(array: ChannelArray, items: range, snapshots: range) -> np.ndarray:
    """The common phases of one trace, which is read in pieces."""
    angles, last = [], None
    for _, values in array.chunks(items, snapshots):
        values = scaled_to_peak(values, -1)
        joined = np.concatenate([values[:1] if last is None else last, values])
        angles.append(np.angle(_steps(joined[None])[0]))
        last = values[-1:]
    return np.concatenate(angles).cumsum(0)


def _steps(values: np.ndarray) -> np.ndarray:
    """c_t, from values [traces, snapshots, subcarriers, users, elements]."""
    return (values[:, 1:] * values[:, :-1].conj()).sum(-1)


def _sample(array: ChannelArray, items: range) -> np.ndarray:
    """[traces, snapshots, subcarriers, users, elements]: short runs, evenly from the items."""
    length = len(items) if array.is_one_trace else array.snapshots
    span = min(length, _SAMPLE_SNAPSHOTS, max(3, array.chunk_length))
    starts = items[: length - span + 1 : span] if array.is_one_trace else items
    count = min(_SAMPLE_TRACES, max(1, array.chunk_length // span))
    return array.read_runs(starts[:: -(-len(starts) // count)], range(span))
