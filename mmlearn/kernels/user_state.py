"""What a network sees of each user: the twin of `policy.networks.user_state._on_torch`."""

import math

import numpy as np

from mmlearn.kernels import lanes
from mmlearn.kernels.compiling import inlined, kernel, piece
from mmlearn.kernels.pool import Pool, floats, integers, make_pool, of_user, rate

# As in `cell.queues`.
_ENDLESS_BITS, _NO_DEADLINE = 2**40, 2**20
# The rows of `fields`, in the order of `user_state._FIELDS`. Then come the mean throughput
# and any further fields.
_BACKLOG, _OLDEST, _LEFT, _WAIT, _STALENESS, _AGE, _DOPPLER, _POWER, _PATHS = range(9)
_THROUGHPUT, _WEIGHTS, _SERVED, _DELIVERED, _FAILURES, _MARGIN, _MEAN_THROUGHPUT = range(9, 16)
# The places of the features that others are made from, and how many are built in.
_HAS_DATA, _TWICE_THE_NEED, _FEATURES = 0, 7, 30


@piece
def rates_alone(pool: Pool, mmse: bool, rates: np.ndarray) -> None:
    """Each candidate's rate with no other sender, and at least 0.1."""
    for block in range(len(pool.unit)):
        per_energy = lanes.spread(0.0)
        for n in range(pool.unit.shape[1]):
            share, noise = lanes.power(pool.unit[block, n]), 1 + pool.load[block, n]
            per_energy += share / noise if mmse else share * noise
        per_energy = per_energy if mmse else 1 / lanes.maximum(per_energy, 1)
        sinr = pool.alpha * lanes.in_lanes(pool.energy)[block] * per_energy
        lanes.in_lanes(rates)[block] = lanes.maximum(rate(sinr), 0.1)


@piece
def _overlaps_with(pool: Pool, user: int, row: np.ndarray) -> None:
    """row [16 blocks]: |u_j^H u_k|^2 with every other user."""
    for block in range(len(pool.unit)):
        along = lanes.spread(0j)
        for n in range(pool.unit.shape[1] if pool.energy[user] > 0 else 0):
            along += lanes.conj(of_user(pool.unit, user, n)) * pool.unit[block, n]
        lanes.in_lanes(row)[block] = lanes.power(along)
    row[user] = 0


@inlined
def _of_the_queue(
    fields: np.ndarray, k: int, alone: float, symbols: float, deadlines: bool, out: np.ndarray
) -> None:
    backlog, oldest = fields[_BACKLOG, k], fields[_OLDEST, k]
    left = max(fields[_LEFT, k], 1) if deadlines else _NO_DEADLINE
    out[k, _HAS_DATA], out[k, 10] = backlog > 0, math.log1p(fields[_WAIT, k]) / 2
    if not 0 < backlog < _ENDLESS_BITS:
        return
    slots_needed = oldest / (symbols * alone)
    out[k, 1], out[k, 3], out[k, 4] = 1, math.log1p(slots_needed), min(slots_needed, 3) / 2
    out[k, 9] = math.log1p((backlog - oldest) / symbols) / 2
    if left < _NO_DEADLINE:
        need = min(slots_needed / left, 2)
        out[k, 2], out[k, 5], out[k, 6] = 1, math.log(left) - 2, 1 / left
        out[k, _TWICE_THE_NEED] = 2 * need
        out[k, 8] = min(need * alone / max(fields[_SERVED, k], 0.1), 2)


@inlined
def _of_the_channel(fields: np.ndarray, k: int, alone: float, stale: bool, out: np.ndarray) -> None:
    out[k, 11], out[k, 12] = alone / 2 - 2, math.log(alone) - 1
    out[k, 13] = 2 * fields[_STALENESS, k]
    out[k, 14] = math.log(max(fields[_STALENESS, k], 1e-3)) / 3 if stale else 0
    out[k, 15] = math.log1p(fields[_AGE, k]) / 2
    out[k, 16] = math.log1p(100 * fields[_DOPPLER, k]) / 2
    out[k, 17], out[k, 18] = math.asinh(fields[_POWER, k]) / 2, fields[_PATHS, k] / 4


@piece
def _of_the_past(fields: np.ndarray, out: np.ndarray) -> None:
    count = len(out)
    for feature, field in ((19, _MEAN_THROUGHPUT), (20, _THROUGHPUT), (21, _WEIGHTS)):
        mean = 0.0
        for k in range(count):
            out[k, feature] = math.log(max(fields[field, k], np.float32(1e-3)))
            mean += out[k, feature] / count
        for k in range(count):
            out[k, feature] = min(max(out[k, feature] - mean, -3), 3)
    for k in range(count):
        out[k, 22] = math.log(max(fields[_SERVED, k], np.float32(0.1))) - 1
        out[k, 23], out[k, 24] = fields[_DELIVERED, k] / 3, min(fields[_FAILURES, k], 6) / 2
        out[k, 25] = min(max(fields[_MARGIN, k], -6), 12) / 6


@piece
def _of_a_field(values: np.ndarray, feature: int, out: np.ndarray) -> None:
    mean = 0.0
    for k in range(len(out)):
        out[k, feature] = math.asinh(values[k]) / 2
        mean += 2 * out[k, feature] / len(out)
    for k in range(len(out)):
        out[k, feature + 1] = 2 * out[k, feature] - mean


@kernel(
    channel="complex64 drops K N",
    snr=float,
    distortion=float,
    mmse=bool,
    places=int,
    symbols=float,
    fields="float32 drops fields K",
    queues=bool,
    deadlines=bool,
    stale=bool,
    weighted=bool,
    features="float32 drops K features",
    overlaps="float32 drops K? K",
)
def user_features(
    channel: np.ndarray,
    snr: float,
    distortion: float,
    mmse: bool,
    places: int,
    symbols: float,
    fields: np.ndarray,
    queues: bool,
    deadlines: bool,
    stale: bool,
    weighted: bool,
    features: np.ndarray,
    overlaps: np.ndarray,
) -> None:
    """features must hold zeros. The four flags say which fields the cell really has."""
    further = fields.shape[1] - _MEAN_THROUGHPUT - 1
    if further < 0 or features.shape[2] != _FEATURES + 2 * further:
        raise IndexError("the fields or the features are not those of a user's state")
    count = channel.shape[1]
    everyone, alone, row = integers(count), floats(count), floats(count)
    for drop in range(len(channel)):
        pool = make_pool(channel[drop], everyone, alone[:0], snr, distortion)
        own, out = fields[drop], features[drop]
        rates_alone(pool, mmse, alone)
        for k in range(count):
            out[k, _HAS_DATA] = 1
            if queues:
                _of_the_queue(own, k, alone[k], symbols, deadlines, out)
            _of_the_channel(own, k, alone[k], stale, out)
            out[k, 26], out[k, 27] = weighted, math.log(count / places) - 1.5
        _of_the_past(own, out)
        for place in range(further):
            _of_a_field(own[_MEAN_THROUGHPUT + 1 + place], _FEATURES + 2 * place, out)
        for k in range(overlaps.shape[1]):
            _overlaps_with(pool, k, row)
            crowd = urgent = np.float32(0)
            for j in range(count):
                overlaps[drop, k, j] = row[j]
                crowd += row[j] * out[j, _HAS_DATA]
                urgent += row[j] * out[j, _TWICE_THE_NEED]
            out[k, 28], out[k, 29] = 2 * math.log1p(crowd), 2 * math.log1p(urgent)
