"""A growing set of users in one drop, and its exact rates: the twin of `search.candidates`."""

import math
from typing import NamedTuple

import numpy as np

from mmlearn.kernels import lanes
from mmlearn.kernels.compiling import allocating, inlined, kernel, piece
from mmlearn.kernels.factors import INSEPARABLE, Factors, empty_factors, factor_in, measure
from mmlearn.kernels.lanes import WIDTH, Lanes
from mmlearn.kernels.mmse import Grams, empty_grams, mmse_totals
from mmlearn.kernels.pool import Pool, floats, integers, of_user, pool_in_a_band
from mmlearn.kernels.zero_forcing import Residuals, empty_residuals, zero_forcing_totals

# The first arguments of a kernel, as `CandidateRates.kernel_arguments` gives them.
MODEL: dict[str, str | type] = {
    "channel": "complex64 drops K N",
    "weights": "float32 drops K?",
    "snr": float,
    "distortion": float,
    "mmse": bool,
    "band": "float32 drops two N?",
    "subcarriers": int,
}
# Places in `counts`: the users in the set, and how many of them each part of the work has seen.
_SIZE, _FACTORED, _PROJECTED = range(3)


class GrowingSet(NamedTuple):
    """Candidates of a pool, users[:size_of(set)]. `with_each` fills these two:

    totals: [16 blocks], the weighted sum rate of the set plus each candidate.
    rates: lanes [blocks, capacity], each user's rate beside each candidate, and then its own.
    """

    pool: Pool
    mmse: bool
    users: np.ndarray
    totals: np.ndarray
    rates: Lanes
    counts: np.ndarray
    factors: Factors
    residuals: Residuals
    grams: Grams


@allocating
def empty_set(pool: Pool, capacity: int, mmse: bool) -> GrowingSet:
    """A set with room for `capacity` users. `with_each` needs one place free."""
    blocks, chains = pool.unit.shape
    counts = integers(3)
    counts[_SIZE] = counts[_FACTORED] = counts[_PROJECTED] = 0
    return GrowingSet(
        pool,
        mmse,
        integers(capacity),
        floats(pool.size),
        lanes.empty(blocks, capacity, 0.0),
        counts,
        empty_factors(chains, capacity),
        empty_residuals(0 if mmse else blocks, chains, capacity),
        empty_grams(chains, capacity if mmse else 0),
    )


@piece
def size_of(growing: GrowingSet) -> int:
    return growing.counts[_SIZE]


@piece
def add(growing: GrowingSet, user: int) -> None:
    """Add a candidate; -1 adds nobody. The work is put off until a rate is asked for."""
    if user >= 0:
        if user >= growing.pool.size or growing.counts[_SIZE] == len(growing.users):
            raise IndexError("a user is outside the pool, or the set is full")
        growing.users[growing.counts[_SIZE]] = user
        growing.counts[_SIZE] += 1


@piece
def start(growing: GrowingSet, users: np.ndarray) -> None:
    """Make it the set `users`, which may hold -1 anywhere."""
    growing.counts[_SIZE] = growing.counts[_FACTORED] = growing.counts[_PROJECTED] = 0
    for user in users:
        add(growing, user)


@piece
def _update_load(growing: GrowingSet) -> None:
    load = growing.factors.load
    for n in range(growing.pool.unit.shape[1]):
        load[n] = growing.pool.background[n]
    for j in range(growing.counts[_SIZE]):
        for n in range(growing.pool.unit.shape[1]):
            load[n] += of_user(growing.pool.load, growing.users[j], n)


@piece
def _update_factors(growing: GrowingSet) -> None:
    pool, factors, counts = growing.pool, growing.factors, growing.counts
    _update_load(growing)
    if growing.mmse:
        # Each user changes the whitening, and so every factor.
        counts[_FACTORED] = 0
        for n in range(pool.unit.shape[1]):
            factors.scale[n] = math.sqrt(pool.alpha / (1 + factors.load[n]))
    for place in range(counts[_FACTORED], counts[_SIZE]):
        factor_in(factors, pool, place, growing.users[place], growing.mmse)
    counts[_FACTORED] = counts[_SIZE]
    measure(factors, counts[_SIZE])


@inlined
def _nats(growing: GrowingSet, j: int) -> float:
    """The rate of user number j of the set, whose factors must be up to date."""
    pool, norm = growing.pool, growing.factors.norm[j]
    if growing.mmse:
        return max(0.0, -math.log(norm))
    sinr = pool.alpha * pool.energy[growing.users[j]] / (norm + growing.factors.quantisation[j])
    return math.log1p(sinr) if norm < INSEPARABLE else 0.0


@piece
def sum_rate(growing: GrowingSet) -> np.float32:
    """The weighted sum rate of the set as it is."""
    _update_factors(growing)
    total = 0.0
    for j in range(growing.counts[_SIZE]):
        total += growing.pool.weights[growing.users[j]] * _nats(growing, j)
    return np.float32(total / math.log(2) - _cost(growing))


@inlined
def _cost(growing: GrowingSet) -> float:
    """What the set's load costs the other subcarriers."""
    cost = 0.0
    for j in range(growing.counts[_SIZE]):
        cost += growing.pool.cost[growing.users[j]]
    return cost


@piece
def with_each(growing: GrowingSet) -> None:
    """Set totals[k] to the weighted sum rate of the set plus k; -inf if k is in it."""
    pool, counts, totals, rates = growing.pool, growing.counts, growing.totals, growing.rates
    users, known = growing.users[: counts[_SIZE]], counts[_PROJECTED]
    if growing.mmse:
        _update_load(growing)
        mmse_totals(pool, growing.factors.load, growing.grams, users, known, totals, rates)
    else:
        _update_factors(growing)
        zero_forcing_totals(pool, growing.factors, growing.residuals, users, known, totals, rates)
    counts[_PROJECTED], cost = counts[_SIZE], _cost(growing)
    for block in range(len(pool.unit)):
        lanes.in_lanes(totals)[block] -= lanes.in_lanes(pool.cost)[block] + cost
    for user in users:
        totals[user] = -np.inf
    for user in range(pool.size, len(totals)):
        totals[user] = -np.inf
    if growing.mmse:
        for user in range(pool.size):
            if math.isnan(totals[user]):
                add(growing, user)
                totals[user] = sum_rate(growing)
                for j in range(counts[_SIZE]):
                    rate = np.float32(_nats(growing, j) / math.log(2))
                    lanes.put(rates, user // WIDTH, WIDTH * j + user % WIDTH, rate)
                counts[_SIZE] -= 1


@kernel(
    **MODEL,
    users="int64 drops sets picks",
    rates="float32 drops sets results",
    each=bool,
)
def candidate_rates(
    channel: np.ndarray,
    weights: np.ndarray,
    snr: float,
    distortion: float,
    mmse: bool,
    band: np.ndarray,
    subcarriers: int,
    users: np.ndarray,
    rates: np.ndarray,
    each: bool,
) -> None:
    """For each set, its sum rate with `each` candidate, or else those of its last prefixes."""
    count, picks, results = channel.shape[1], users.shape[2], rates.shape[2]
    if results > (count if each else picks + 1):
        raise IndexError("more results are asked for than exist")
    for drop in range(len(channel)):
        model = channel[drop], weights[drop], snr, distortion, band[drop], subcarriers
        growing = empty_set(pool_in_a_band(integers(count), *model), picks + 1, mmse)
        for index in range(users.shape[1]):
            chosen = users[drop, index]
            if each:
                start(growing, chosen)
                with_each(growing)
                for k in range(results):
                    rates[drop, index, k] = growing.totals[k]
            else:
                first = picks - results + 1
                start(growing, chosen[:first])
                for k in range(results):
                    rates[drop, index, k] = sum_rate(growing)
                    add(growing, chosen[first + k] if first + k < picks else -1)
