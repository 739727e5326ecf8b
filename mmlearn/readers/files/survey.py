"""One pass over a file's channels, before anything runs on them."""

import hashlib
from dataclasses import dataclass

import numpy as np

from mmlearn.core.errors import InputError
from mmlearn.readers.files.layout import ChannelArray

_KEPT_POWERS = 100_000


@dataclass(frozen=True)
class Survey:
    """Counts of user channels, and the powers of those that are heard (thinned in a large file).

    power_db: a user's mean power per element as stored. in_drop_db: the same over its drop's mean.
    empty: the subcarriers that hold next to no power for any user, numbered as stored.
    amplitudes: by drop, or under 0 for one long trace, the root of each user's mean power per
        element over the trace. It is empty if the file is no trace.
    """

    count: int
    blocked: int
    repeated: int
    is_real: bool
    power_db: np.ndarray
    in_drop_db: np.ndarray
    amplitudes: dict[int, np.ndarray]
    empty: list[int]


def survey(array: ChannelArray, items: range) -> Survey:
    """NaN, infinity and a file of zeros are refused."""
    blocked = repeated = 0
    is_real = True
    seen: set[bytes] = set()
    count = len(items) * array.snapshots * array.users
    stride = 1 + count // _KEPT_POWERS
    powers = []
    peaks = np.zeros(array.subcarriers)
    amplitudes: dict[int, np.ndarray] = {}
    for part, chunk in array.chunks(items, range(array.snapshots)):
        # Adding zero turns -0 into 0, so that equal values have equal bytes.
        values = np.ascontiguousarray(chunk.swapaxes(1, 2)) + 0
        _check_finite(array, part, values)
        is_real = is_real and not values.imag.any()
        peaks = np.maximum(peaks, np.abs(values).max((0, 1, 3)))
        heard = values.any((2, 3))
        blocked += int((~heard).sum())
        for users, mask in zip(values, heard, strict=True):
            if not array.is_pool:
                seen.clear()
            before = len(seen)
            seen.update(hashlib.blake2b(user, digest_size=16).digest() for user in users[mask])
            repeated += int(mask.sum()) - (len(seen) - before)
        powers.append(_powers_db(values[heard.any(1)][::stride]))
        if array.is_trace:
            traces = range(1) if array.is_one_trace else part
            # hypot gives the root of a sum of squares, and stays in range at any path loss.
            each = 10 ** (_powers_db(values) / 20) / np.sqrt(array.lengths["time"])
            roots = np.hypot.reduce(each.reshape(len(traces), -1, array.users), 1)
            for trace, root in zip(traces, roots, strict=True):
                amplitudes[trace] = np.hypot(amplitudes.get(trace, 0), root)
    if blocked == count:
        cut = ", ".join(f"channel.select.{a}={index}" for a, index in array.selected.items())
        where = f" at {cut}" * bool(cut)
        raise InputError(f"channel.path: {array.name} in {array.path} is all zero{where}")
    power_db = np.concatenate(powers)
    # A pool's drops are drawn from all of it.
    drops = power_db.T if array.is_pool else power_db
    peak = drops.max(1, keepdims=True)
    mean_db = peak + 10 * np.log10((10 ** ((drops - peak) / 10)).mean(1, keepdims=True))
    audible = np.isfinite(drops)
    in_drop_db = (drops - mean_db)[audible]
    empty = [array.band[n] for n in np.flatnonzero(peaks < 1e-5 * peaks.max())]
    return Survey(count, blocked, repeated, is_real, drops[audible], in_drop_db, amplitudes, empty)


def _powers_db(values: np.ndarray) -> np.ndarray:
    """[items, users], -inf where blocked. Scaling to the peak keeps the squares in range."""
    magnitude = np.abs(values)
    peak = magnitude.max((2, 3), keepdims=True)
    shape = ((magnitude / np.where(peak > 0, peak, 1)) ** 2).mean((2, 3))
    with np.errstate(divide="ignore"):
        return 20 * np.log10(peak[..., 0, 0]) + 10 * np.log10(shape)


def _check_finite(array: ChannelArray, items: range, values: np.ndarray) -> None:
    if not np.isfinite(values).all():
        row, user = np.argwhere(~np.isfinite(values))[0, :2]
        place = f"{array.item_axis} {items[row * len(items) // len(values)]}"
        place += f", user {user}" * (not array.is_pool)
        raise InputError(
            f"channel.path: {array.name} in {array.path} has NaN or infinity at {place} "
            "(counting from 0)"
        )
