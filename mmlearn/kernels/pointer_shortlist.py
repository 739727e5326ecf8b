"""The users worth an exact rate: the twin of `search.candidates.varied_shortlist`."""

import math

import numpy as np

from mmlearn.kernels import lanes
from mmlearn.kernels.compiling import allocating, kernel
from mmlearn.kernels.gram_schmidt import add_direction
from mmlearn.kernels.pointer_layers import largest, log1p
from mmlearn.kernels.pool import blocks_for, integers, make_pool, rate

# Rows of the work array.
_SINR, _OUTSIDE, _WORTH, _LISTED, _UNLISTED_WORTH = range(5)


@allocating
def varied_members(
    channel: np.ndarray,
    weights: np.ndarray,
    snr: float,
    distortion: float,
    scheduled: int,
    members: np.ndarray,
) -> None:
    """Fill members [C] with users of channel [K, N]. weights: [K], or [0] for none."""
    count, chains, size = len(channel), channel.shape[1], len(members)
    if size > count:
        raise IndexError("the shortlist is longer than the list of users")
    for place in range(size):
        members[place] = place
    if size == count:
        return
    pool = make_pool(channel, integers(count), weights, snr, distortion)
    blocks = len(pool.unit)
    work, scratch = lanes.empty(5, blocks, 0.0), lanes.empty(2, 1, 0.0)
    basis = lanes.empty(scheduled, blocks_for(chains), 0j)
    logs = heard = lanes.spread(0.0)
    for block in range(blocks):
        energy = lanes.in_lanes(pool.energy)[block]
        logs += log1p(energy)
        heard += lanes.where(energy > 0, 1, 0)
    typical = math.expm1(lanes.total(logs) / max(lanes.total(heard), 1))
    for block in range(blocks):
        noise = lanes.spread(max(1, distortion * typical * scheduled / chains))
        for n in range(chains):
            noise += pool.load[block, n] * lanes.power(pool.unit[block, n])
        work[_SINR, block] = pool.alpha * lanes.in_lanes(pool.energy)[block] / noise
        work[_OUTSIDE, block], work[_LISTED, block] = lanes.spread(1.0), lanes.spread(0.0)
    for user in range(count, lanes.WIDTH * blocks):
        lanes.put(work, _LISTED, user, 1)

    filled = 0
    for done in range(scheduled):
        for block in range(blocks):
            outside = lanes.maximum(work[_OUTSIDE, block], 0)
            sinr = work[_SINR, block] * outside * lanes.sqrt(outside)
            worth = lanes.maximum(lanes.in_lanes(pool.weights)[block] * rate(sinr), 0)
            work[_WORTH, block] = worth
            work[_UNLISTED_WORTH, block] = lanes.where(work[_LISTED, block] > 0, -1, worth)
        while filled < size * (done + 1) // scheduled:
            user = members[filled] = largest(work, _UNLISTED_WORTH, scratch)
            lanes.put(work, _LISTED, user, 1)
            lanes.put(work, _UNLISTED_WORTH, user, -1)
            filled += 1
        if done + 1 < scheduled:
            add_direction(basis, pool, done, largest(work, _WORTH, scratch))
            for block in range(blocks):
                along = lanes.spread(0j)
                for n in range(chains):
                    along += lanes.conj(lanes.get(basis, done, n)) * pool.unit[block, n]
                work[_OUTSIDE, block] -= lanes.power(along)


@kernel(
    channel="complex64 drops K N",
    weights="float32 drops K?",
    snr=float,
    distortion=float,
    scheduled=int,
    members="int64 drops C",
)
def shortlist(
    channel: np.ndarray,
    weights: np.ndarray,
    snr: float,
    distortion: float,
    scheduled: int,
    members: np.ndarray,
) -> None:
    for drop in range(len(channel)):
        varied_members(channel[drop], weights[drop], snr, distortion, scheduled, members[drop])
