"""Reopening the places of a set in one drop: the twin of `search.revisions.revise`."""

import numpy as np

from mmlearn.kernels import lanes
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
        return np.float32(0), -1
    growing = empty_set(pool_in_a_band(members[:size], *model), len(users), mmse)
    start(growing, integers(size)[listed:])
    with_each(growing)
    best, without = best_of(growing.totals, listed), sum_rate(growing)
    if best < 0 or without > growing.totals[best]:
        return without, -1
    return growing.totals[best], members[best]


@kernel(
    **MODEL,
    users="int64 drops S",
    barred="int64 drops barred",
    most=int,
    rated=int,
    slack=float,
    doubt=float,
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
    slack: float,
    doubt: float,
) -> None:
    """Revise `users` in place. Their empty places must come last."""
    places = users.shape[1]
    promise, scratch = floats(places), lanes.empty(2, 1, 0.0)
    for drop in range(len(channel)):
        model = channel[drop], weights[drop], snr, distortion, band[drop], subcarriers
        growing = empty_set(pool_in_a_band(integers(channel.shape[1]), *model), places, mmse)
        guessed, chosen = lanes.empty(places, len(growing.pool.unit) + 1, 0.0), users[drop]
        value, first, changed, newest = np.float32(0), np.inf, True, -1
        for _ in range(most):
            if changed:
                start(growing, chosen)
                value = sum_rate(growing)
                first = min(first, value)
                caution = slack * abs(value) / places + (value - first), doubt
                guess_exchanges(growing, guessed)
                _weigh_places(growing, value, barred[drop], caution, guessed, scratch, promise)
                if newest >= 0:
                    promise[newest] = -np.inf
            place = best_of(promise, places)
            if place < 0 or promise[place] <= 0:
                break
            found, user = _best_for(model, mmse, chosen, place, guessed, scratch, rated)
            promise[place], changed = -np.inf, found > value + _MARGIN * abs(value)
            if changed:
                chosen[place], newest = user, place if user >= 0 else -1
                for later in range(place + 1, places if user < 0 else 0):
                    chosen[later - 1], chosen[later] = chosen[later], -1


@kernel(**MODEL, users="int64 drops S", guessed="float32 drops S options")
def guesses(
    channel: np.ndarray,
    weights: np.ndarray,
    snr: float,
    distortion: float,
    mmse: bool,
    band: np.ndarray,
    subcarriers: int,
    users: np.ndarray,
    guessed: np.ndarray,
) -> None:
    count, places = channel.shape[1], users.shape[1]
    if guessed.shape[2] != count + 1:
        raise IndexError("there must be a guess for each user, and one for nobody")
    for drop in range(len(channel)):
        model = channel[drop], weights[drop], snr, distortion, band[drop], subcarriers
        growing = empty_set(pool_in_a_band(integers(count), *model), places, mmse)
        blocks = len(growing.pool.unit)
        in_lanes = lanes.empty(places, blocks + 1, 0.0)
        start(growing, users[drop])
        sum_rate(growing)
        guess_exchanges(growing, in_lanes)
        for place in range(places):
            row = min(place, size_of(growing))
            for user in range(count + 1):
                column = user if user < count else WIDTH * blocks
                guessed[drop, place, user] = lanes.get(in_lanes, row, column)
