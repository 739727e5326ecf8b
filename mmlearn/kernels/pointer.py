"""The pointer's decoding: the twin of `PointerNetwork.score` under `policy.decoding`."""

import math

import numpy as np

from mmlearn.kernels import lanes
from mmlearn.kernels.candidates import MODEL, GrowingSet, add, empty_set, start, with_each
from mmlearn.kernels.compiling import allocating, kernel, piece
from mmlearn.kernels.lanes import WIDTH, Lanes
from mmlearn.kernels.pointer_encoder import LOAD, NOISE, Encoded, encode
from mmlearn.kernels.pointer_layers import clamp, compressed, dense, largest, relu, softmax
from mmlearn.kernels.pointer_shortlist import varied_members
from mmlearn.kernels.pool import integers, make_pool, pool_in_a_band

_SHARPNESS, _HOPELESS = 20.0, -50.0
# Rows of the state. The finalists, who fill one block, take the first seven with them.
_GAIN, _ALONE, _COSTS, _LOADING, _SHARE, _PENALTY, _PROSPECT, _AVAILABLE, _RANKED = range(9)
_TRACED = (_GAIN, _ALONE, _COSTS, _LOADING, _PENALTY, _AVAILABLE)


@allocating
def _decode(
    growing: GrowingSet,
    encoded: Encoded,
    parameters: np.ndarray,
    first: int,
    rounds: int,
    noise: np.ndarray,
    picks: np.ndarray,
    trace: np.ndarray,
    traced: int,
) -> None:
    """Fill picks [S], with -1 after a stop. noise: [S, C + 1] or [S, 0].

    trace: [6 or 0, steps, C], of which this decoding fills those from `traced` on.
    """
    pool, width = growing.pool, len(encoded.embeddings)
    blocks, chains = pool.unit.shape
    state, scratch = lanes.empty(9, blocks, 0.0), lanes.empty(2, 1, 0.0)
    context, settings = lanes.empty(5, 1, 0.0), lanes.empty(3, 1, 0.0)
    own, features = lanes.empty(_PROSPECT + 1, 1, 0.0), lanes.empty(8, 1, 0.0)
    hidden, narrow = lanes.empty(width, 1, 0.0), lanes.empty(width // 2, 1, 0.0)
    scores, finalists = lanes.empty(1, 1, 0.0), integers(WIDTH)
    for block in range(blocks):
        state[_COSTS, block] = state[_LOADING, block] = state[_PENALTY, block] = lanes.spread(0.0)
        state[_SHARE, block] = lanes.spread(0.0)
        state[_AVAILABLE, block] = lanes.in_lanes(pool.energy)[block]
    for place in range(len(picks)):
        picks[place] = -1
    start(growing, picks)
    so_far = 0.0
    for done in range(len(picks)):
        remaining = len(picks) - done - 1
        best = _gains(growing, so_far, done == 0, state, scratch)
        left = min(remaining, 15)
        context[0, 0] = clamp(lanes.spread(best), -3, 9) * (1 / 3)
        context[1, 0], context[2, 0] = lanes.spread(left / 8), lanes.spread(1 / (1 + left))
        context[3, 0] = lanes.spread(3 * remaining / chains)
        context[4, 0] = lanes.spread(3 * done / chains)
        at = dense(parameters, first, context, settings, False)
        for round_ in range(max(rounds, 1)):
            # Learning repeats the last round on torch, so it is given what that one starts from.
            for row in range(len(trace) if round_ >= rounds - 1 else 0):
                for user in range(trace.shape[2]):
                    trace[row, traced + done, user] = lanes.get(state, _TRACED[row], user)
            if rounds:
                _look_ahead(encoded, parameters, remaining, state, scratch)
        count = _choose_finalists(encoded, settings[0, 0], state, scratch, finalists)
        if count == 0:
            break
        for lane in range(WIDTH):
            user = finalists[min(lane, count - 1)]
            for row in range(len(own)):
                lanes.put(own, row, lane, lanes.get(state, row, user))
            for row in range(width):
                lanes.put(hidden, row, lane, lanes.get(encoded.embeddings, row, user))
        _step_features(own, best, features)
        at = dense(parameters, at, features, hidden, True)
        at = dense(parameters, at, context[1:], hidden, True)
        relu(hidden)
        at = dense(parameters, at, hidden, narrow, False)
        relu(narrow)
        dense(parameters, at, narrow, scores, False)
        scores[0, 0] = own[_PROSPECT, 0] + scores[0, 0] * (1 / 4)

        scale = _SHARPNESS * math.exp(min(max(lanes.get(settings, 2, 0), -3), 2))
        pick, highest, top = finalists[0], -np.inf, -np.inf
        for lane in range(count):
            logit = scale * lanes.get(scores, 0, lane)
            top = max(top, logit)
            logit += noise[done, finalists[lane]] if noise.shape[1] else 0
            if logit > highest:
                pick, highest = finalists[lane], logit
        stop = top + scale * (encoded.threshold + lanes.get(settings, 1, 0) / 4 - best)
        if done and stop + (noise[done, pool.size] if noise.shape[1] else 0) > highest:
            break
        picks[done], so_far = pick, growing.totals[pick]
        add(growing, pick)
        lanes.put(state, _AVAILABLE, pick, 0)
        load = lanes.get(encoded.users, LOAD, pick)
        for block in range(blocks):
            state[_COSTS, block] += encoded.costs[pick, block]
            overlap = encoded.overlaps[pick, block]
            state[_LOADING, block] += load * overlap / encoded.users[NOISE, block]


@piece
def _gains(growing: GrowingSet, so_far: float, first: bool, state: Lanes, scratch: Lanes) -> float:
    """Each candidate's exact rise in the sum rate, in nats. Returns the highest."""
    with_each(growing)
    for block in range(state.shape[1]):
        gain = (lanes.in_lanes(growing.totals)[block] - so_far) * math.log(2)
        gain = lanes.maximum(lanes.where(state[_AVAILABLE, block] > 0, gain, _HOPELESS), _HOPELESS)
        state[_GAIN, block] = gain
        if first:
            state[_ALONE, block] = gain
    return lanes.get(state, _GAIN, largest(state, _GAIN, scratch))


@piece
def _look_ahead(
    encoded: Encoded, parameters: np.ndarray, remaining: int, state: Lanes, scratch: Lanes
) -> None:
    """One round."""
    coldness, pace = 5 * math.exp(parameters[1]), 1 / (1 + math.exp(-parameters[2]))
    blocks, conflicts = state.shape[1], encoded.conflicts
    for block in range(blocks):
        outlook = state[_GAIN, block] + encoded.promise[0, block] - state[_PENALTY, block]
        state[_SHARE, block] = coldness * outlook
    softmax(state, _SHARE, scratch)
    for block in range(blocks):
        state[_SHARE, block] = clamp(remaining * state[_SHARE, block], 0, 1)
    for block in range(blocks):
        # Four sums, so that none waits for its own last addition.
        a = b = c = d = lanes.spread(0.0)
        for j in range(0, len(conflicts), 4):
            a += lanes.get(state, _SHARE, j) * conflicts[j, block]
            b += lanes.get(state, _SHARE, j + 1) * conflicts[j + 1, block]
            c += lanes.get(state, _SHARE, j + 2) * conflicts[j + 2, block]
            d += lanes.get(state, _SHARE, j + 3) * conflicts[j + 3, block]
        state[_PENALTY, block] += pace * (a + b + c + d - state[_PENALTY, block])


@piece
def _choose_finalists(
    encoded: Encoded, trust: Lanes, state: Lanes, scratch: Lanes, finalists: np.ndarray
) -> int:
    """The available candidates with the best prospects, best first. Returns how many."""
    for block in range(state.shape[1]):
        outlook = encoded.promise[0, block] - state[_PENALTY, block]
        prospect = state[_PROSPECT, block] = state[_GAIN, block] + trust * outlook
        state[_RANKED, block] = lanes.where(state[_AVAILABLE, block] > 0, prospect, -np.inf)
    for count in range(len(finalists)):
        user = finalists[count] = largest(state, _RANKED, scratch)
        if user < 0:
            return count
        lanes.put(state, _RANKED, user, -np.inf)
    return len(finalists)


@piece
def _step_features(own: Lanes, best: float, features: Lanes) -> None:
    """Of the finalists, in the order of `PointerNetwork.score`."""
    gain = own[_GAIN, 0]
    features[0, 0] = clamp(gain, -3, 9) * (1 / 3)
    features[1, 0] = compressed(best - gain)
    features[2, 0] = compressed(own[_ALONE, 0] - gain)
    features[3, 0] = compressed(own[_COSTS, 0])
    features[4, 0] = compressed(own[_LOADING, 0])
    features[5, 0] = compressed(own[_SHARE, 0])
    features[6, 0] = compressed(own[_PENALTY, 0])
    features[7, 0] = compressed(lanes.get(own, _PROSPECT, 0) - own[_PROSPECT, 0])


@kernel(
    **MODEL,
    hints="float32 drops K? hints",
    parameters="float32 parameters",
    width=int,
    attention=bool,
    rounds=int,
    noise="float32 drops samples S options",
    listed="int64 drops size",
    users="int64 drops samples S",
    trace="float32 drops rows steps size?",
)
def pointer(
    channel: np.ndarray,
    weights: np.ndarray,
    snr: float,
    distortion: float,
    mmse: bool,
    band: np.ndarray,
    subcarriers: int,
    hints: np.ndarray,
    parameters: np.ndarray,
    width: int,
    attention: bool,
    rounds: int,
    noise: np.ndarray,
    listed: np.ndarray,
    users: np.ndarray,
    trace: np.ndarray,
) -> None:
    """Fill `listed` with the shortlists, and `users` with decodings on them.

    rounds: those of the look-ahead. trace: empty, or zeros for the rows `_TRACED` of each step.
    """
    (_, samples, scheduled, options), size = noise.shape, listed.shape[1]
    if min(size, scheduled, width - 1, len(parameters) - 2) < 1 or hints.shape[2] != 2:
        raise IndexError("the shortlist, the schedule, the network or the hints are too small")
    if options != 0 and options != size + 1:
        raise IndexError("the noise does not fit the shortlist")
    if trace.shape[1] and (trace.shape[1] != len(_TRACED) or trace.shape[2] != samples * scheduled):
        raise IndexError("the trace does not fit the decodings")
    for drop in range(len(channel)):
        members, seen_snr, seen_distortion = listed[drop], snr, distortion
        for k in range(size):
            members[k] = k
        if band.shape[2]:
            seen_snr, seen_distortion = snr * (1 - distortion) / (1 + band[drop, 0].mean()), 0.0
        varied_members(channel[drop], weights[drop], seen_snr, seen_distortion, scheduled, members)
        pool = make_pool(channel[drop], members, weights[drop], seen_snr, seen_distortion)
        given = pool.weights.sum()
        encoded, first = encode(
            pool, hints[drop], members, seen_distortion, scheduled, parameters, width, attention
        )
        if band.shape[2]:
            # The gains are exact. The encoder has scaled the weights, and a price goes with them.
            scaled, scale = pool.weights, pool.weights.sum() / max(given, 1e-30)
            model = channel[drop], weights[drop], snr, distortion, band[drop], subcarriers
            pool = pool_in_a_band(members, *model)
            for k in range(len(scaled)):
                pool.weights[k], pool.cost[k] = scaled[k], pool.cost[k] * scale
        growing = empty_set(pool, scheduled, mmse)
        for sample in range(samples):
            picks = users[drop, sample]
            outputs = picks, trace[drop], sample * scheduled
            _decode(growing, encoded, parameters, first, rounds, noise[drop, sample], *outputs)
            for place in range(scheduled):
                picks[place] = members[picks[place]] if picks[place] >= 0 else -1
