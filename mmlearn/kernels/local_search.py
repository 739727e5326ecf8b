"""Growing and improving a set of users in one drop: the twin of `search.local_search`.

`users` is int64 [S], and holds candidates of the set's pool, or -1.
"""

import numpy as np

from mmlearn.kernels.candidates import MODEL, GrowingSet, add, empty_set, start, sum_rate, with_each
from mmlearn.kernels.compiling import kernel, piece
from mmlearn.kernels.pool import best_of, integers, pool_in_a_band

# A gain within rounding error is no gain: two equal users would trade places for ever.
_MARGIN = 1 + 16 * float(np.finfo(np.float32).eps)


@piece
def extend_greedily(growing: GrowingSet, users: np.ndarray, kept: int, barred: np.ndarray) -> None:
    """Fill users[kept:] one at a time with the candidate who gives the highest sum rate.

    barred: candidates, or -1, to pass over unless nobody else is left.
    """
    start(growing, users[:kept])
    for place in range(kept, len(users)):
        with_each(growing)
        for user in barred:
            if 0 <= user < growing.pool.size:
                growing.totals[user] = min(growing.totals[user], -1e30)
        users[place] = best_of(growing.totals, growing.pool.size)
        add(growing, users[place])


@piece
def keep_best_prefix(growing: GrowingSet, users: np.ndarray) -> None:
    """Empty the places after the first prefix, of one user or more, with the highest sum rate."""
    start(growing, users[:0])
    length, highest = 1, -np.inf
    for place in range(len(users)):
        add(growing, users[place])
        value = sum_rate(growing)
        if value > highest:
            length, highest = place + 1, value
    for place in range(length, len(users)):
        users[place] = -1


@piece
def exchange(growing: GrowingSet, users: np.ndarray, allow_fewer: bool, max_rounds: int) -> float:
    """Replace each user in turn by the best alternative, until none helps. Returns the sum rate.

    With `allow_fewer`, leaving the place empty is an alternative too. Empty places end up last.
    """
    places = len(users)
    start(growing, users)
    value = sum_rate(growing)
    unchanged = 0
    for step in range(max_rounds * places):
        place = step % places
        current, users[place] = users[place], -1
        start(growing, users)
        with_each(growing)
        choice = best_of(growing.totals, growing.pool.size)
        best = growing.totals[choice]
        without = sum_rate(growing) if allow_fewer else -np.inf
        if without > best:
            choice, best = -1, without
        if choice != current and best > value * _MARGIN:
            users[place], value, unchanged = choice, best, 1
        else:
            users[place], unchanged = current, unchanged + 1
        if unchanged >= places:
            break
    filled = 0
    for place in range(places):
        user, users[place] = users[place], -1
        if user >= 0:
            users[filled] = user
            filled += 1
    return value


@kernel(
    **MODEL,
    members="int64 drops members",
    users="int64 drops S",
    kept=int,
    barred="int64 drops barred",
    rounds=int,
    allow_fewer=bool,
)
def local_search(
    channel: np.ndarray,
    weights: np.ndarray,
    snr: float,
    distortion: float,
    mmse: bool,
    band: np.ndarray,
    subcarriers: int,
    members: np.ndarray,
    users: np.ndarray,
    kept: int,
    barred: np.ndarray,
    rounds: int,
    allow_fewer: bool,
) -> None:
    """In each drop, `extend_greedily` from users[:kept], then up to `rounds` of `exchange`.

    With `allow_fewer`, a set that was extended is first cut to its best prefix. Where there are
    `members`, only they are candidates, and users[:kept] and `barred` count within them.
    """
    for drop in range(len(channel)):
        listed, chosen = members[drop], users[drop]
        if not len(listed):
            listed = integers(channel.shape[1])
        model = channel[drop], weights[drop], snr, distortion, band[drop], subcarriers
        growing = empty_set(pool_in_a_band(listed, *model), len(chosen), mmse)
        extend_greedily(growing, chosen, max(kept, 0), barred[drop])
        if allow_fewer and kept < len(chosen):
            keep_best_prefix(growing, chosen)
        if rounds:
            exchange(growing, chosen, allow_fewer, rounds)
        for place in range(len(chosen)):
            chosen[place] = listed[chosen[place]] if chosen[place] >= 0 else -1
