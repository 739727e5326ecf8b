"""One set's sum rate through the real quantiser: the twin of `phy.rates.bussgang_rates`.

The chains are in the lanes.
"""

import math

import numpy as np

from mmlearn.kernels import lanes
from mmlearn.kernels.candidates import GrowingSet, add, empty_set, size_of, sum_rate
from mmlearn.kernels.compiling import allocating, inlined, piece
from mmlearn.kernels.factors import INSEPARABLE
from mmlearn.kernels.lanes import WIDTH, Lanes
from mmlearn.kernels.pool import blocks_for, floats, make_pool, of_user

_EPS = float(np.finfo(np.float32).eps)


@piece
def _scale_by_the_adcs(growing: GrowingSet, normalised: Lanes, rows: Lanes) -> None:
    """Fill each user's channel over D^1/2 and its row w^H times D^1/2, for the ADCs' powers D."""
    pool, factors = growing.pool, growing.factors
    for j in range(size_of(growing)):
        for block in range(rows.shape[1]):
            normalised[j, block] = rows[j, block] = lanes.spread(0j)
    for n in range(pool.unit.shape[1]):
        power = np.float32(1)
        for j in range(size_of(growing)):
            unit = of_user(pool.unit, j, n)
            power += pool.energy[j] * (unit.real**2 + unit.imag**2)
        level = math.sqrt(power)
        of_rows = level * factors.scale[n] if growing.mmse else level
        for j in range(size_of(growing)):
            amplitude = math.sqrt(pool.energy[j]) / level
            lanes.put(normalised, j, n, of_user(pool.unit, j, n) * amplitude)
            lanes.put(rows, j, n, lanes.get(factors.combiners, j, n).conjugate() * of_rows)


@inlined
def _errors(
    correlation: Lanes, count: int, table: np.ndarray, knee: float, work: np.ndarray
) -> Lanes:
    """`phy.correlation.error_correlation` of the first `count` lanes, and 0 in the others."""
    distance = lanes.sqrt(lanes.maximum(1 - lanes.maximum(correlation, 0 - correlation), _EPS))
    cells = len(table) - 2
    lanes.in_lanes(work)[0] = distance / (distance + knee) * (cells * (1 + knee))
    for lane in range(WIDTH):
        cell = min(int(work[lane]), cells)
        value = table[cell] + (work[lane] - np.float32(cell)) * (table[cell + 1] - table[cell])
        work[lane] = value if lane < count else 0
    errors = lanes.in_lanes(work)[0]
    return lanes.where(correlation < 0, 0 - errors, errors)


@allocating
def real_sum_rate(
    channel: np.ndarray,
    weights: np.ndarray,
    snr: float,
    mmse: bool,
    users: np.ndarray,
    quantiser: tuple,
) -> float:
    """Of users [picks] of channel [K, N], with -1 for nobody. quantiser: as `RealQuantiser`."""
    table, knee, distortion = quantiser
    members = users[users >= 0]
    size, chains = len(members), channel.shape[1]
    if size == 0:
        return 0.0
    growing = empty_set(make_pool(channel, members, weights, snr, distortion), size, mmse)
    for j in range(size):
        add(growing, j)
    sum_rate(growing)
    blocks, pool, factors, work = blocks_for(chains), growing.pool, growing.factors, floats(WIDTH)
    normalised, rows = lanes.empty(size, blocks, 0j), lanes.empty(size, blocks, 0j)
    _scale_by_the_adcs(growing, normalised, rows)

    # Z is Hermitian, so the pairs of chains n < m give half of what it adds to AQNM.
    between = lanes.empty(1, size, 0.0)
    for j in range(size):
        between[0, j] = lanes.spread(0.0)
    for m in range(chains):
        for block in range(blocks_for(m)):
            correlation, count = lanes.spread(0j), m - WIDTH * block
            for j in range(size):
                correlation += lanes.get(normalised, j, m) * lanes.conj(normalised[j, block])
            errors = _errors(correlation.real, count, table, knee, work) + lanes.spread(0j)
            errors += _errors(correlation.imag, count, table, knee, work) * 1j
            for j in range(size):
                between[0, j] += (lanes.get(rows, j, m) * errors * lanes.conj(rows[j, block])).real

    total = 0.0
    for j in range(size):
        norm, added = factors.norm[j], 2 * lanes.total(between[0, j])
        if mmse:
            sinr = (1 - norm) ** 2 / max(norm * (1 - norm) + added, 1e-30)
        else:
            noise = max((norm + factors.quantisation[j]) / pool.alpha + added, norm)
            sinr = pool.energy[j] / noise if norm < INSEPARABLE else 0.0
        total += pool.weights[j] * math.log1p(sinr)
    return total / math.log(2)
