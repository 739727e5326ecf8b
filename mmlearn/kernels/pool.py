"""One drop's candidates, laid out for kernels: users in lanes, so that 16 are scored at once."""

import math
from typing import NamedTuple

import numpy as np

from mmlearn.kernels import lanes
from mmlearn.kernels.compiling import allocating, inlined, piece
from mmlearn.kernels.lanes import WIDTH, Lanes

# A channel with less energy counts as zero, as in `unit_rows`.
_HEARD = 1e6 * float(np.finfo(np.float32).tiny)


class Pool(NamedTuple):
    """Candidate k is lane k % 16 of block k // 16. The last block is filled with zero channels.

    unit: complex lanes [blocks, N], g / |g| for g = sqrt(rho) h. load: lanes [blocks, N],
    beta |g_n|^2. energy: [16 blocks], |g|^2. weights: [16 blocks]. alpha: 1 - beta.
    background: [N], the load from other subcarriers. cost: [16 blocks], what a load costs them.
    """

    size: int
    unit: Lanes
    load: Lanes
    energy: np.ndarray
    weights: np.ndarray
    alpha: np.float32
    background: np.ndarray
    cost: np.ndarray


@inlined
def blocks_for(count: int) -> int:
    return (count + WIDTH - 1) // WIDTH


@allocating
def floats(count: int) -> np.ndarray:
    """float32 zeros, filled up to whole blocks so that `in_lanes` takes them."""
    return np.zeros(WIDTH * blocks_for(count), np.float32)


@allocating
def integers(count: int) -> np.ndarray:
    """0, 1, ..., count - 1."""
    numbers = np.empty(count, np.int64)
    for index in range(count):
        numbers[index] = index
    return numbers


@allocating
def make_pool(
    channel: np.ndarray, members: np.ndarray, weights: np.ndarray, snr: float, distortion: float
) -> Pool:
    """The users `members` of channel [K, N], with weights [K], or [0] for none.

    Candidate k is user members[k].
    """
    size, chains = len(members), channel.shape[1]
    blocks = blocks_for(size)
    unit, load = lanes.empty(blocks, chains, 0j), lanes.empty(blocks, chains, 0.0)
    alpha = np.float32(1 - distortion)
    pool = Pool(size, unit, load, floats(size), floats(size), alpha, floats(chains), floats(size))
    rows, amplitude = integers(WIDTH * blocks), floats(size)
    for k in range(len(rows)):
        rows[k] = members[min(k, size - 1)]
    for k in range(size):
        if not 0 <= rows[k] < len(channel):
            raise IndexError("a member of the pool is not a user")
        amplitude[k] = math.sqrt(snr)
        pool.weights[k] = weights[rows[k]] if len(weights) else 1
    for block in range(blocks):
        energy, gain = lanes.spread(0.0), lanes.in_lanes(amplitude)[block]
        for n in range(chains):
            received = lanes.gather(channel, rows, WIDTH * block, n) * gain
            unit[block, n] = received
            load[block, n] = distortion * lanes.power(received)
            energy += lanes.power(received)
        scale = lanes.where(energy > _HEARD, 1 / lanes.sqrt(energy), 1)
        for n in range(chains):
            unit[block, n] *= scale
        lanes.in_lanes(pool.energy)[block] = energy
    return pool


@allocating
def pool_in_a_band(
    members: np.ndarray,
    channel: np.ndarray,
    weights: np.ndarray,
    snr: float,
    distortion: float,
    band: np.ndarray,
    subcarriers: int,
) -> Pool:
    """`make_pool` on one of several subcarriers. band: the background and the price [2, N or 0]."""
    pool = make_pool(channel, members, weights, snr, distortion)
    if len(band) != 2:
        raise IndexError("a band has a background and a price")
    for n in range(band.shape[1]):
        pool.background[n] = band[0, n]
        for block in range(len(pool.load)):
            pool.load[block, n] *= 1 / subcarriers
            lanes.in_lanes(pool.cost)[block] += band[1, n] * pool.load[block, n]
    return pool


@inlined
def of_user(values: Lanes, user: int, chain: int) -> complex:
    """One candidate's number in an array [blocks, N] of lanes."""
    return lanes.get(values, user // WIDTH, WIDTH * chain + user % WIDTH)


@inlined
def rate(sinr: Lanes) -> Lanes:
    """log2(1 + sinr), to single precision even where the SINR is tiny."""
    # 1 + sinr = 2^k (1 + z) / (1 - z) with |z| < 0.18, and the rest is the series of atanh.
    exponent = lanes.floor_log2((1 + sinr) * math.sqrt(2))
    scale = lanes.two_to(exponent)
    z = (sinr + (1 - scale)) / (sinr + (1 + scale))
    square = z * z
    series = 1 + square * (1 / 3 + square * (1 / 5 + square * (1 / 7 + square * (1 / 9))))
    return exponent + 2 / math.log(2) * z * series


@piece
def best_of(scores: np.ndarray, count: int) -> int:
    """The first of the highest among scores[:count], or -1 if all are -inf."""
    best, highest = -1, np.float32(-np.inf)
    for k in range(count):
        if scores[k] > highest:
            best, highest = k, scores[k]
    return best
