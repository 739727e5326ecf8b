"""The MMSE sum rate of a set plus each candidate.

r_j = -log2 [A^-1]_jj with A = I + alpha G^H diag(d)^-1 G. A candidate changes d, and so all of A:
each lane builds and inverts its own.
"""

import math
from typing import NamedTuple

import numpy as np

from mmlearn.kernels import lanes
from mmlearn.kernels.compiling import allocating, inlined, piece
from mmlearn.kernels.lanes import Lanes
from mmlearn.kernels.pool import Pool, blocks_for, of_user, rate

# Forming A loses about A_jj [A^-1]_jj roundings. Past this a lane gives NaN, and is redone by QR.
_WORST_CONDITION = 1e3


class Grams(NamedTuple):
    """Of the set, with chains in lanes: rows [S, N], g_j, and products [pairs, N], g_a conj(g_b).

    Of one block of candidates: whitening and whitened [1, N], alpha / d_n and that times g_n;
    matrix [1, pairs], the lower triangle of A, then of its Cholesky factor; and three rows of work.
    """

    rows: Lanes
    products: Lanes
    whitening: Lanes
    whitened: Lanes
    matrix: Lanes
    diagonal: Lanes
    inverse_pivots: Lanes
    column: Lanes


@inlined
def _pair(a: int, b: int) -> int:
    """Where element (a, b <= a) of a lower triangle is kept."""
    return (a * (a + 1) >> 1) + b


@allocating
def empty_grams(chains: int, capacity: int) -> Grams:
    pairs = _pair(capacity + 1, 0)
    return Grams(
        lanes.empty(capacity, blocks_for(chains), 0j),
        lanes.empty(pairs, blocks_for(chains), 0j),
        lanes.empty(1, chains, 0.0),
        lanes.empty(1, chains, 0j),
        lanes.empty(1, pairs, 0j),
        lanes.empty(1, capacity + 1, 0.0),
        lanes.empty(1, capacity + 1, 0.0),
        lanes.empty(1, capacity + 1, 0j),
    )


@inlined
def _fill_matrix(pool: Pool, load: np.ndarray, work: Grams, size: int, block: int) -> None:
    """A - I, with the candidates as its last row."""
    chains, matrix, products = pool.unit.shape[1], work.matrix, work.products
    energy = lanes.in_lanes(pool.energy)[block]
    amplitude, own = lanes.sqrt(energy), lanes.spread(0.0)
    for n in range(chains):
        whitening = work.whitening[0, n] = pool.alpha / (1 + load[n] + pool.load[block, n])
        work.whitened[0, n] = whitening * amplitude * pool.unit[block, n]
        own += whitening * lanes.power(pool.unit[block, n])
    # Four sums at a time keep the multipliers busy.
    last = _pair(size, 0) - 1
    for p in range(0, last + 1, 4):
        q, r, s = min(p + 1, last), min(p + 2, last), min(p + 3, last)
        first = second = third = fourth = lanes.spread(0j)
        for n in range(chains):
            first += lanes.get(products, p, n) * work.whitening[0, n]
            second += lanes.get(products, q, n) * work.whitening[0, n]
            third += lanes.get(products, r, n) * work.whitening[0, n]
            fourth += lanes.get(products, s, n) * work.whitening[0, n]
        matrix[0, p], matrix[0, q], matrix[0, r], matrix[0, s] = first, second, third, fourth
    for b in range(size):
        element = lanes.spread(0j)
        for n in range(chains):
            element += lanes.conj(lanes.get(work.rows, b, n)) * work.whitened[0, n]
        matrix[0, _pair(size, b)] = element
    matrix[0, _pair(size, size)] = lanes.spread(0j) + own * energy


@inlined
def _cholesky(work: Grams, order: int) -> None:
    """A = L L^H in place."""
    matrix = work.matrix
    for b in range(order):
        pivot = work.diagonal[0, b] = 1 + matrix[0, _pair(b, b)].real
        for c in range(b):
            pivot -= lanes.power(matrix[0, _pair(b, c)])
        inverse = work.inverse_pivots[0, b] = 1 / lanes.sqrt(lanes.maximum(pivot, 1))
        for a in range(b + 1, order):
            element = matrix[0, _pair(a, b)]
            for c in range(b):
                element -= matrix[0, _pair(a, c)] * lanes.conj(matrix[0, _pair(b, c)])
            matrix[0, _pair(a, b)] = element * inverse


@inlined
def _inverse_diagonal(work: Grams, order: int, j: int) -> Lanes:
    """[A^-1]_jj: the energy of column j of L^-1."""
    work.column[0, j] = lanes.spread(0j) + work.inverse_pivots[0, j]
    energy = lanes.power(work.column[0, j])
    for a in range(j + 1, order):
        element = lanes.spread(0j)
        for c in range(j, a):
            element -= work.matrix[0, _pair(a, c)] * work.column[0, c]
        work.column[0, a] = element * work.inverse_pivots[0, a]
        energy += lanes.power(work.column[0, a])
    return energy


@piece
def mmse_totals(
    pool: Pool,
    load: np.ndarray,
    work: Grams,
    users: np.ndarray,
    known: int,
    totals: np.ndarray,
    rates: Lanes,
) -> None:
    """Fill `totals` and `rates`, as a `GrowingSet` has them. A total is NaN where they are unsure.

    `work` has the first `known` users.
    """
    size = len(users)
    for a in range(known, size):
        for block in range(work.rows.shape[1]):
            work.rows[a, block] = lanes.spread(0j)
        for n in range(pool.unit.shape[1]):
            lanes.put(work.rows, a, n, of_user(pool.unit, users[a], n))
        for block in range(work.rows.shape[1]):
            work.rows[a, block] *= math.sqrt(pool.energy[users[a]])
            for b in range(a + 1):
                product = work.rows[a, block] * lanes.conj(work.rows[b, block])
                work.products[_pair(a, b), block] = product
    for block in range(len(pool.unit)):
        _fill_matrix(pool, load, work, size, block)
        _cholesky(work, size + 1)
        total = lanes.spread(0.0)
        for j in range(size + 1):
            error = _inverse_diagonal(work, size + 1, j)
            weight = lanes.in_lanes(pool.weights)[block]
            if j < size:
                weight = lanes.spread(pool.weights[users[j]])
            rates[block, j] = rate(lanes.maximum(1 / error - 1, 0))
            total += weight * rates[block, j]
            total = lanes.where(error * work.diagonal[0, j] < _WORST_CONDITION, total, np.nan)
        lanes.in_lanes(totals)[block] = total
