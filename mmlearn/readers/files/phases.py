"""The phase that all of a user's antennas share, from one snapshot of a trace to the next.

No rate depends on it. A channel sounder whose ends have no common clock makes it jump, and a
tracker then takes a slow user for a fast one.
"""

import numpy as np

from mmlearn.readers.files.layout import ChannelArray

_SAMPLE_TRACES, _SAMPLE_SNAPSHOTS = 8, 64
# With fewer changes of phase to go by, a large one may be chance.
_FEWEST_JUMPS = 32
# Fading and noise change the phase too, but by at most about 5 times what else they change.
_JUMP_OVER_CHANGE, _LEAST_JUMP = 8, 0.02


def about_jumps(array: ChannelArray, items: range) -> list[str]:
    """A warning if the common phase is erratic while the rest of the channel is steady.

    With c_t = h_{t-1}^H h_t, the jump is 1 - cos(angle(c_t) - angle(c_{t-1})), which a Doppler
    shift leaves at 0. The change is 1 - 2 |c_t| / (|h_{t-1}|^2 + |h_t|^2), which no common phase
    affects. Both are means over the snapshots, weighted by power, in which all users count alike.
    """
    values = _sample(array, items)
    peak = np.abs(values).max((1, 2, 4), keepdims=True)
    values = values / np.where(peak > 0, peak, 1)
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
        # Scaling to the peak keeps the products in range at any path loss.
        peak = np.abs(values).max(-1, keepdims=True)
        values = values / np.where(peak > 0, peak, 1)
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
