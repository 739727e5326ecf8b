"""The analog combiner: which N of the M beams reach the RF chains, and any second stage.

The second stage follows Choi, Lee and Evans (arXiv 1808.01013).
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from mmlearn.phy.array import Panel, to_antennas, to_beamspace
from mmlearn.phy.tensors import power

COMBINERS = ("one_stage", "two_stage")


def beams_to_chains(on_beams: Tensor, combiner: str) -> Tensor:
    """What the ADCs get of a channel [..., N] on the chosen beams.

    Two stages add a unitary DFT, which spreads every beam over all N chains. Noise stays white.
    """
    return torch.fft.fft(on_beams, norm="ortho") if combiner == "two_stage" else on_beams


def chains_to_beams(channel: Tensor, combiner: str) -> Tensor:
    """The inverse of `beams_to_chains`, in which a channel of few paths is sparse.

    A beam that was zero comes back as zero, not as rounding error.
    """
    if combiner != "two_stage":
        return channel
    on_beams = torch.fft.ifft(channel, norm="ortho")
    gains = power(on_beams)
    rounding = (4 * torch.finfo(gains.dtype).eps) ** 2 * gains.sum(-1, keepdim=True)
    return on_beams.masked_fill(gains < rounding, 0)


def best_beams(scores: Tensor, rf_chains: int) -> Tensor:
    """The beams with the N highest scores [drops, M], in ascending order: [drops, N].

    Uniform scores give random beams, and the power summed over the users the strongest.
    """
    return scores.argsort(dim=-1, descending=True, stable=True)[:, :rf_chains].sort().values


def following_beams(known: Tensor, rf_chains: int) -> Tensor:
    """The N beams with the highest sum of the users' shares of power, in ascending order.

    known: the scheduled users on all M beams, [..., subcarriers, S, M]. Returns [..., 1, 1, N].
    """
    gains = power(known)
    totals = gains.sum(-1, keepdim=True).clamp_min(torch.finfo(gains.dtype).tiny)
    best = (gains / totals).sum((-3, -2), keepdim=True).topk(rf_chains, sorted=False).indices
    return best.sort().values


def on_following_beams(channels: Sequence[Tensor], known: Tensor, rf_chains: int) -> list[Tensor]:
    """Each of `channels`, which are shaped as `known`, on its `following_beams`."""
    beams = following_beams(known, rf_chains)
    return [channel.gather(-1, beams.expand(*channel.shape[:-1], -1)) for channel in channels]


def contiguous_beams(first: Tensor, rf_chains: int, panel: Panel) -> Tensor:
    """A sector of N neighbours from place `first` [drops], wrapping at M: [drops, N].

    It is a sector in azimuth: it takes a column's rows and polarisations before the next column.
    """
    beams = torch.arange(math.prod(panel), device=first.device)
    by_azimuth = beams.view(panel).permute(2, 1, 0).flatten()
    return by_azimuth[(first[:, None] + beams[:rf_chains]) % len(beams)]


def subarray_beamspace(beamspace: Tensor, rf_chains: int, panel: Panel) -> Tensor:
    """The channel [..., M] on the M/N DFT beams of each of N sub-arrays of adjacent antennas.

    A sub-array is the widest rectangle of one polarisation that tiles the panel. Its beam b is at
    index n M/N + b. The transform is unitary, so noise stays white.
    """
    size = beamspace.shape[-1] // rf_chains
    width = math.gcd(size, panel.columns)
    antennas = to_antennas(beamspace, panel.rows, panel.polarisations)
    tiles = antennas.unflatten(-1, (-1, size // width, panel.columns // width, width))
    return to_beamspace(tiles.transpose(-3, -2).flatten(-2), size // width).flatten(-3)


def best_subarray_beams(scores: Tensor, rf_chains: int) -> Tensor:
    """The best-scoring beam of each sub-array, from scores [drops, M]: [drops, N]."""
    grouped = scores.unflatten(-1, (rf_chains, -1))
    return grouped.argmax(-1) + grouped.shape[-1] * torch.arange(rf_chains, device=scores.device)
