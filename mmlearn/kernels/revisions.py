"""Reopening the places of a set in one drop: the twin of `search.revisions.revise`."""

import numpy as np

from mmlearn.kernels import lanes
from mmlearn.kernels.bussgang import real_sum_rate
from mmlearn.kernels.candidates import (
    MODEL,
    GrowingSet,
    empty_set,
    size_of,
    start,
    sum_rate,
    with_each,
)
from mmlearn.kernels.compiling import allocating, kernel, piece
from mmlearn.kernels.guesses import guess_exchanges
from mmlearn.kernels.lanes import WIDTH, Lanes
from mmlearn.kernels.pointer_layers import largest
from mmlearn.kernels.pool import best_of, floats, integers, pool_in_a_band

_MARGIN = 2e-6


@piece
def _weigh_places(
    growing: GrowingSet,
    value: float,
    barred: np.ndarray,
    caution: tuple,
    guessed: Lanes,
    scratch: Lanes,
    promise: np.ndarray,
) -> None:
    """Fill promise [S], and strike from `guessed` whoever may not be picked."""
    size, places, count = size_of(growing), len(growing.users), growing.pool.size
    nobody, (slack, doubt) = WIDTH * (guessed.shape[1] - 1), caution
    promise[:] = -np.inf
    for j in range(min(size + 1, places)):
        error = abs(lanes.get(guessed, j, growing.users[j] if j < size else nobody) - value)
        emptied = lanes.get(guessed, j, nobody) if j < size else -np.inf
        for user in range(count, nobody + WIDTH):
            lanes.put(guessed, j, user, -np.inf)
        for closed in (growing.users[:size], barred):
            for user in closed:
                if 0 <= user < count:
                    lanes.put(guessed, j, user, -np.inf)
        best = largest(guessed, j, scratch)
        gain = max(lanes.get(guessed, j, best) if best >= 0 else -np.inf, emptied) - value
        promise[j] = gain + slack + doubt * error


@allocating
def _best_for(
    model: tuple,
    mmse: bool,
    users: np.ndarray,
    place: int,
    guessed: Lanes,
    scratch: Lanes,
    most: int,
    judged: int,
    quantiser: tuple,
) -> tuple:
    """The best sum rate at the place, and its user or -1. It uses up that row of the guesses."""
    members, listed = integers(most + len(users)), 0
    for _ in range(most):
        user = largest(guessed, place, scratch)
        if user < 0:
            break
        members[listed], listed = user, listed + 1
        lanes.put(guessed, place, user, -np.inf)
    size = listed
    for other in range(len(users)):
        if other != place and users[other] >= 0:
            members[size], size = users[other], size + 1
    if size == 0:
        return 0.0, -1
    growing = empty_set(pool_in_a_band(members[:size], *model), len(users), mmse)
    start(growing, integers(size)[listed:])
    with_each(growing)
    highest, chosen, trial = -np.inf, -1, users.copy()
    # The best few by AQNM, and then nobody.
    for rank in range(judged + 1):
        candidate = best_of(growing.totals, listed) if rank < judged else -1
        trial[place] = members[candidate] if candidate >= 0 else -1
        if len(quantiser[0]):
            value = real_sum_rate(model[0], model[1], model[2], mmse, trial, quantiser)
        else:
            value = growing.totals[candidate] if candidate >= 0 else sum_rate(growing)
        if value > highest:
            highest, chosen = value, trial[place]
        if candidate >= 0:
            growing.totals[candidate] = -np.inf
    return highest, chosen


@kernel(
    **MODEL,
    users="int64 drops S",
    barred="int64 drops barred",
    most=int,
    rated=int,
    judged=int,
    slack=float,
    doubt=float,
    table="float32 cells",
    knee=float,
    exact_distortion=float,
)
def revisions(
    channel: np.ndarray,
    weights: np.ndarray,
    snr: float,
    distortion: float,
    mmse: bool,
    band: np.ndarray,
    subcarriers: int,
    users: np.ndarray,
    barred: np.ndarray,
    most: int,
    rated: int,
    judged: int,
    slack: float,
    doubt: float,
    table: np.ndarray,
    knee: float,
    exact_distortion: float,
) -> None:
    """Revise `users` in place. Their empty places must come last. With no table, AQNM judges."""
    places, quantiser = users.shape[1], (table, knee, exact_distortion)
    if len(table) == 1:
        raise IndexError("the quantiser's table is too short")
    promise, scratch = floats(places), lanes.empty(2, 1, 0.0)
    for drop in range(len(channel)):
        model = channel[drop], weights[drop], snr, distortion, band[drop], subcarriers
        growing = empty_set(pool_in_a_band(integers(channel.shape[1]), *model), places, mmse)
        guessed, chosen = lanes.empty(places, len(growing.pool.unit) + 1, 0.0), users[drop]
        value, first, changed, newest = 0.0, np.inf, True, -1
        for _ in range(most):
            if changed:
                start(growing, chosen)
                value = by_aqnm = sum_rate(growing)
                if len(table):
                    value = real_sum_rate(
                        channel[drop], weights[drop], snr, mmse, chosen, quantiser
                    )
                first = min(first, value)
                allowance = (slack * abs(by_aqnm) + doubt * abs(value - by_aqnm)) / places
                caution = allowance + (value - first), doubt
                guess_exchanges(growing, guessed)
                _weigh_places(growing, by_aqnm, barred[drop], caution, guessed, scratch, promise)
                if newest >= 0:
                    promise[newest] = -np.inf
            place = best_of(promise, places)
            if place < 0 or promise[place] <= 0:
                break
            found, user = _best_for(
                model, mmse, chosen, place, guessed, scratch, rated, judged, quantiser
            )
            promise[place], changed = -np.inf, found > value + _MARGIN * abs(value)
            if changed:
                chosen[place], newest = user, place if user >= 0 else -1
                for later in range(place + 1, places if user < 0 else 0):
                    chosen[later - 1], chosen[later] = chosen[later], -1
