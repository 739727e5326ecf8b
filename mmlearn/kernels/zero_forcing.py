"""The ZF sum rate of a set plus each candidate, with no inverse per candidate.

For a candidate h take c = W^H h and e = h - H c. Its combiner is u = e / |e|^2, and that of user j
becomes v = w_j - conj(c_j) u. With q_n = d_n - 1 the load of the set and h, j's noise is
  |v|^2             = |w_j|^2 + |c_j|^2 / |e|^2,
  sum_n q_n |v_n|^2 = sum_n q_n |w_nj|^2 - 2 Re(conj(c_j) w_j^H diag(q) u) + |c_j|^2 u^H diag(q) u.
"""

from typing import NamedTuple

import numpy as np

from mmlearn.kernels import lanes
from mmlearn.kernels.compiling import allocating, inlined, piece
from mmlearn.kernels.factors import INSEPARABLE, RIDGE, Factors
from mmlearn.kernels.lanes import Lanes
from mmlearn.kernels.pool import Pool, rate


class Residuals(NamedTuple):
    """values: e of every candidate, lanes [blocks, N + S]. loaded: q_n e_n of a block, [1, N]."""

    values: Lanes
    loaded: Lanes


@allocating
def empty_residuals(blocks: int, chains: int, capacity: int) -> Residuals:
    return Residuals(lanes.empty(blocks, chains + capacity, 0j), lanes.empty(1, chains, 0j))


@inlined
def _project_out(residuals: Lanes, block: int, basis: Lanes, place: int, length: int) -> None:
    """e -= q q^H e, for the set's basis vector `place`."""
    residuals[block, length - 1] = along = lanes.spread(0j)
    for n in range(length):
        along += lanes.conj(lanes.get(basis, place, n)) * residuals[block, n]
    for n in range(length):
        residuals[block, n] -= lanes.get(basis, place, n) * along


@inlined
def _rate_beside(
    signal: float, norm: float, direct: Lanes, cross: Lanes, c: Lanes, u_norm: Lanes, u_load: Lanes
) -> Lanes:
    """A scheduled user's rate beside each candidate. cross: w_j^H diag(q) e."""
    thermal = norm + lanes.power(c) * u_norm
    shared = (c.real * cross.real + c.imag * cross.imag) * u_norm
    quantisation = lanes.maximum(direct - 2 * shared + lanes.power(c) * u_load, 0)
    return lanes.where(thermal < INSEPARABLE, rate(signal / (thermal + quantisation)), 0)


@piece
def zero_forcing_totals(
    pool: Pool,
    factors: Factors,
    work: Residuals,
    users: np.ndarray,
    projected: int,
    totals: np.ndarray,
    rates: Lanes,
) -> None:
    """Fill `totals` and `rates`, as a `GrowingSet` has them.

    The residuals already allow for the first `projected` users.
    """
    residuals, loaded, combiners, gains = work.values, work.loaded, factors.combiners, factors.gains
    blocks, chains = pool.unit.shape
    size = len(users)
    for block in range(blocks):
        if projected == 0:
            for n in range(chains):
                residuals[block, n] = pool.unit[block, n]
        for place in range(projected, size):
            _project_out(residuals, block, factors.basis, place, chains + place + 1)

        energy, e_load = lanes.spread(RIDGE**2), lanes.spread(0.0)
        for n in range(chains):
            load, square = pool.load[block, n] + factors.load[n], lanes.power(residuals[block, n])
            loaded[0, n] = load * residuals[block, n]
            energy += square
            e_load += load * square
        for j in range(size):
            energy += lanes.power(residuals[block, chains + j])
        u_norm = 1 / energy
        u_load = e_load * u_norm * u_norm
        own = rate(pool.alpha * lanes.in_lanes(pool.energy)[block] / (u_norm + u_load))
        own = rates[block, size] = lanes.where(u_norm < INSEPARABLE, own, 0)
        total = lanes.in_lanes(pool.weights)[block] * own

        # Two users at a time share each read from memory, which would otherwise set the pace.
        for a in range(0, size, 2):
            b = min(a + 1, size - 1)
            direct_a = lanes.spread(factors.quantisation[a])
            direct_b = lanes.spread(factors.quantisation[b])
            cross_a = cross_b = lanes.spread(0j)
            for n in range(chains):
                direct_a += lanes.get(gains, a, n) * pool.load[block, n]
                direct_b += lanes.get(gains, b, n) * pool.load[block, n]
                cross_a += lanes.conj(lanes.get(combiners, a, n)) * loaded[0, n]
                cross_b += lanes.conj(lanes.get(combiners, b, n)) * loaded[0, n]
            for j in range(a, b + 1):
                direct, cross = (direct_a, cross_a) if j == a else (direct_b, cross_b)
                c = residuals[block, chains + j] * (-1 / RIDGE)
                signal = pool.alpha * pool.energy[users[j]]
                beside = _rate_beside(signal, factors.norm[j], direct, cross, c, u_norm, u_load)
                total += pool.weights[users[j]] * beside
                rates[block, j] = beside
        lanes.in_lanes(totals)[block] = total
