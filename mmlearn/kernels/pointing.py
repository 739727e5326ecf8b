"""Pointing at users one after another: the twin of `policy.pointing._picks_on_torch`."""

import math

import numpy as np

from mmlearn.kernels.candidates import GrowingSet, add, empty_set, with_each
from mmlearn.kernels.compiling import inlined, kernel, piece
from mmlearn.kernels.pool import floats, integers, make_pool, of_user
from mmlearn.kernels.user_state import rates_alone

# As in `policy.pointing`. A user's coefficients are two, then those of its own rate's terms, and
# then those of the terms that it keeps once it has been picked.
_TERMS, _OF_OWN, _OF_KEPT, _FIRST_SCORE = 4, 2, 6, 2
_ONE = np.float32(1)


@inlined
def _terms(rate: np.float32, marks: np.ndarray, user: int) -> tuple:
    share = max(rate / marks[user, 0], np.float32(0.02))
    finishes, in_time = rate >= marks[user, 1], rate >= marks[user, 2]
    return np.float32(3) * math.log(share), rate / np.float32(4), finishes * _ONE, in_time * _ONE


@piece
def _score_candidate(
    growing: GrowingSet,
    candidate: int,
    user: int,
    picks: np.ndarray,
    step: int,
    coefficients: np.ndarray,
    marks: np.ndarray,
    present: np.ndarray,
    changes: np.ndarray,
) -> float:
    """Its logit. changes: [S, terms], by how much it moves those of each pick, and then its own."""
    score = _FIRST_SCORE + coefficients[user, 0] + coefficients[user, 1] * step / len(picks)
    for place in range(step + 1):
        whose, first = (picks[place], _OF_KEPT) if place < step else (user, _OF_OWN)
        terms = _terms(of_user(growing.rates, candidate, place), marks, whose)
        for term in range(_TERMS):
            changes[place, term] = terms[term] - present[place, term]
            score += coefficients[whose, first + term] * changes[place, term]
    return score


@piece
def _chosen(logits: np.ndarray, members: np.ndarray, noise: np.ndarray) -> int:
    """A candidate, or -1 to stop. noise: [K + 1] to draw with, or [0] to take the likeliest."""
    best, highest, weight_of_all = -1, -np.inf, 0.0
    for candidate in range(len(members)):
        logit = logits[candidate]
        if logit > -np.inf:
            weight_of_all += math.exp(min(logit, 1))
            logit += noise[members[candidate]] if len(noise) else 0
            if logit > highest:
                best, highest = candidate, logit
    goes_on = highest >= noise[-1] if len(noise) else weight_of_all > 1
    return best if goes_on else -1


@kernel(
    channel="complex64 drops K N",
    snr=float,
    distortion=float,
    mmse=bool,
    coefficients="float32 drops K outputs",
    backlog="float32 drops K?",
    oldest_bits="float32 drops K?",
    slots_left="float32 drops K?",
    bits_a_block=float,
    subcarriers=int,
    noise="float32 drops S options",
    users="int64 drops S",
    is_open="bool drops S? K",
    own="float32 drops S? K own",
    kept="float32 drops S? K earlier terms",
)
def point_at_users(
    channel: np.ndarray,
    snr: float,
    distortion: float,
    mmse: bool,
    coefficients: np.ndarray,
    backlog: np.ndarray,
    oldest_bits: np.ndarray,
    slots_left: np.ndarray,
    bits_a_block: float,
    subcarriers: int,
    noise: np.ndarray,
    users: np.ndarray,
    is_open: np.ndarray,
    own: np.ndarray,
    kept: np.ndarray,
) -> None:
    """With no `options` it explores nothing, and keeps nothing in the last three.

    Those must hold zeros, which stay wherever a user cannot be picked. A field of the queues that
    the cell lacks has no users.
    """
    count, places, explores = channel.shape[1], users.shape[1], noise.shape[2] > 0
    queues, deadlines = backlog.shape[1] > 0, slots_left.shape[1] > 0
    if coefficients.shape[2] < _OF_KEPT + _TERMS or oldest_bits.shape != backlog.shape:
        raise IndexError("the coefficients are too few, or the queues do not fit each other")
    shapes = noise.shape[2], is_open.shape[1], own.shape[1], own.shape[3], kept.shape[1]
    fits = shapes == (count + 1, places, places, _OF_KEPT, places)
    if explores and not (fits and kept.shape[3:] == (places - 1, _TERMS)):
        raise IndexError("the noise or the terms do not fit the users and the places")
    with_data, logits, alone = integers(count), floats(count), floats(count)
    marks = np.zeros((count, 3), np.float32)
    present = np.zeros((places, _TERMS), np.float32)
    changes = np.zeros((places, _TERMS), np.float32)
    for drop in range(len(channel)):
        picks, size = users[drop], 0
        picks[:] = -1
        for user in range(count):
            if not queues or backlog[drop, user] > 0:
                with_data[size] = user
                size += 1
        if not size:
            continue
        members = with_data[:size]
        pool = make_pool(channel[drop], members, logits[:0], snr, distortion)
        growing = empty_set(pool, places, mmse)
        rates_alone(pool, mmse, alone)
        for candidate, user in enumerate(members):
            to_finish = oldest_bits[drop, user] / bits_a_block if queues else np.inf
            left = max(slots_left[drop, user], 1) * subcarriers if deadlines else 0
            marks[user, 0], marks[user, 1] = alone[candidate], to_finish
            marks[user, 2] = to_finish / left if deadlines else np.inf
        present[:] = 0
        question = (coefficients[drop], marks, present, changes)
        for step in range(min(places, size)):
            with_each(growing)
            for candidate, user in enumerate(members):
                logits[candidate] = -np.inf
                if growing.totals[candidate] == -np.inf or pool.energy[candidate] == 0:
                    continue
                logits[candidate] = _score_candidate(
                    growing, candidate, user, picks, step, *question
                )
                if explores:
                    is_open[drop, step, user] = True
                    own[drop, step, user, 0], own[drop, step, user, 1] = 1, step / places
                    for term in range(_TERMS):
                        own[drop, step, user, _OF_OWN + term] = changes[step, term]
                        for place in range(step):
                            kept[drop, step, user, place, term] = changes[place, term]
            candidate = _chosen(logits, members, noise[drop, step])
            if candidate < 0:
                break
            picks[step] = members[candidate]
            for place in range(step + 1):
                terms = _terms(of_user(growing.rates, candidate, place), marks, picks[place])
                for term in range(_TERMS):
                    present[place, term] = terms[term]
            add(growing, candidate)
