"""A guess at every exchange in a set: the twin of `search.revisions.guessed_exchanges`."""

import math

import numpy as np

from mmlearn.kernels import lanes
from mmlearn.kernels.candidates import GrowingSet, size_of
from mmlearn.kernels.compiling import allocating, inlined, piece
from mmlearn.kernels.factors import RIDGE
from mmlearn.kernels.lanes import Lanes
from mmlearn.kernels.pool import floats, of_user, rate

# The two complex tables of the set, each with a row j and a column i: w_i^H q_j, and M_ij / M_jj.
_TO_COMBINERS, _RATIOS = range(2)
# Rows of what is known of one block of candidates, with a column for each user of the set.
_ALONG, _C = range(2)
_BY_LOAD, _LEVEL_WITHOUT = range(2)


@piece
def _describe_set(growing: GrowingSet, pairs: Lanes, passed: Lanes, gains: np.ndarray) -> None:
    """Fill the tables, and gains [S x N], what each combiner passes of a load on each chain."""
    pool, factors, size = growing.pool, growing.factors, size_of(growing)
    chains, places = pool.unit.shape[1], len(growing.users)
    for i in range(size):
        for n in range(chains):
            gain = lanes.get(factors.gains, i, n)
            gains[i * chains + n] = gain / (1 + factors.load[n]) if growing.mmse else gain
    for j in range(min(size + 1, places)):
        for i in range(size):
            level = 1 if growing.mmse else 1 + factors.quantisation[i] / factors.norm[i]
            of_basis = product = lanes.spread(0j)
            unloaded, norm = np.float32(0), factors.norm[j] if j < size else np.float32(1)
            for block in range(factors.basis.shape[1] if j < size else 0):
                combiner = lanes.conj(factors.combiners[i, block])
                of_basis += combiner * factors.basis[j, block]
                product += combiner * factors.combiners[j, block]
            for n in range(chains if j < size else 0):
                unloaded += gains[i * chains + n] * of_user(pool.load, growing.users[j], n)
            ratio = lanes.total(product) * (1 / norm)
            left = factors.norm[i] - (ratio.real**2 + ratio.imag**2) * norm
            lanes.put(pairs, _TO_COMBINERS * places + j, i, lanes.total(of_basis))
            lanes.put(pairs, _RATIOS * places + j, i, ratio)
            lanes.put(passed, j, i, level * left - unloaded)


@inlined
def _describe_block(
    growing: GrowingSet, block: int, present: float, chain: Lanes, loads: Lanes
) -> tuple:
    """Fill each chain's channel [1, N], and its load and profile [2, N].

    Returns the channel's energy, and the level of the noise on its profile.
    """
    pool, factors = growing.pool, growing.factors
    amplitude = lanes.sqrt(lanes.in_lanes(pool.energy)[block]) * present
    energy = level = lanes.spread(0.0)
    for n in range(pool.unit.shape[1]):
        unit, load = pool.unit[block, n] * present, pool.load[block, n] * present
        noise = load + (1 + factors.load[n])
        if growing.mmse:
            kept, unit = (1 + factors.load[n]) / noise, unit * (amplitude * factors.scale[n])
            energy += lanes.power(unit) * kept
            chain[0, n], loads[0, n] = unit * kept, load * kept
        else:
            chain[0, n], loads[0, n], loads[1, n] = unit, load, lanes.power(unit)
            energy += loads[1, n]
            level += loads[1, n] * noise
    return energy, level


@piece
def _guess_block(
    growing: GrowingSet,
    block: int,
    present: float,
    tables: tuple,
    work: tuple,
    guessed: Lanes,
    column: int,
) -> None:
    """present: 1 for the candidates of a block, and 0 for nobody in their place."""
    pool, factors, size, mmse = growing.pool, growing.factors, size_of(growing), growing.mmse
    chains, places, users = pool.unit.shape[1], len(growing.users), growing.users
    (pairs, passed, gains), (chain, loads, inner, sums) = tables, work
    outside, level = _describe_block(growing, block, present, chain, loads)
    cost = lanes.in_lanes(pool.cost)[block] * present
    for i in range(size):
        along, by_load, shared = lanes.spread(0j), lanes.spread(0.0), lanes.spread(0.0)
        for n in range(chains):
            along += lanes.conj(lanes.get(factors.basis, i, n)) * chain[0, n]
            by_load += gains[i * chains + n] * loads[0, n]
            if not mmse:
                shared += of_user(pool.load, users[i], n) * loads[1, n]
        inner[_ALONG, i], sums[_BY_LOAD, i], sums[_LEVEL_WITHOUT, i] = (
            along,
            by_load,
            level - shared,
        )
        outside -= lanes.power(along)
        cost += pool.cost[users[i]]
    outside = lanes.maximum(outside, 0) + (1 if mmse else RIDGE**2)
    for i in range(size):
        c = lanes.spread(0j)
        for j in range(i, size):
            c += lanes.get(pairs, _TO_COMBINERS * places + j, i) * inner[_ALONG, j]
        inner[_C, i] = c

    signal = pool.alpha * present * lanes.in_lanes(pool.energy)[block]
    for j in range(min(size + 1, places)):
        c, alone, noise, refund = lanes.spread(0j), outside, level, np.float32(0)
        if j < size:
            c, noise, refund = inner[_C, j], sums[_LEVEL_WITHOUT, j], pool.cost[users[j]]
            alone += lanes.power(c) * (1 / factors.norm[j])
        of_the_place = 1 + factors.quantisation[j] / factors.norm[j] if j < size else 1
        apart = lanes.where(alone > 1, 1, alone * alone)
        noise = of_the_place + apart * (lanes.maximum(noise, 1) - of_the_place)
        noise = lanes.spread(1.0) if mmse else noise
        own = alone - 1 if mmse else signal * alone / noise
        total, per_energy = lanes.in_lanes(pool.weights)[block] * rate(own), noise / alone
        for i in range(size):
            if i != j:
                moved = inner[_C, i] - lanes.get(pairs, _RATIOS * places + j, i) * c
                error = (
                    lanes.get(passed, j, i) + lanes.power(moved) * per_energy + sums[_BY_LOAD, i]
                )
                wanted = 1 - error if mmse else lanes.spread(pool.alpha * pool.energy[users[i]])
                sinr = lanes.maximum(wanted, 0) / lanes.maximum(error, 1e-9)
                total += pool.weights[users[i]] * rate(sinr)
        guessed[j, column] = total - cost + refund


@allocating
def guess_exchanges(growing: GrowingSet, guessed: Lanes) -> None:
    """Fill guessed [S, blocks + 1] for a set whose `sum_rate` was just asked for.

    The last block is for nobody. The rows after the first empty place are left as they are.
    """
    blocks, chains = growing.pool.unit.shape
    places = len(growing.users)
    wide = math.ceil(places / lanes.WIDTH)
    pairs, passed = lanes.empty(2 * places, wide, 0j), lanes.empty(places, wide, 0.0)
    tables = pairs, passed, floats(places * chains)
    of_chains = lanes.empty(1, chains, 0j), lanes.empty(2, chains, 0.0)
    work = (*of_chains, lanes.empty(2, places, 0j), lanes.empty(2, places, 0.0))
    _describe_set(growing, *tables)
    for column in range(blocks + 1):
        present = np.float32(column < blocks)
        _guess_block(growing, min(column, blocks - 1), present, tables, work, guessed, column)
