"""The analog combiner: which N of the M beams reach the RF chains."""

import torch
from torch import Tensor

from mmlearn.phy.array import to_antennas, to_beamspace


def best_beams(scores: Tensor, rf_chains: int) -> Tensor:
    """The beams with the N highest scores [drops, M], in ascending order: [drops, N].

    Uniform scores give random beams, and the power summed over the users the strongest.
    """
    return scores.argsort(dim=-1, descending=True, stable=True)[:, :rf_chains].sort().values


def contiguous_beams(first: Tensor, rf_chains: int, antennas: int) -> Tensor:
    """A sector of N neighbours from beam `first` [drops], wrapping at M: [drops, N]."""
    return (first[:, None] + torch.arange(rf_chains, device=first.device)) % antennas


def subarray_beamspace(beamspace: Tensor, rf_chains: int) -> Tensor:
    """The channel [..., M] on the M/N DFT beams of each of N sub-arrays of adjacent antennas.

    Beam b of sub-array n is at index n M/N + b. The transform is unitary, so noise stays white.
    """
    return to_beamspace(to_antennas(beamspace).unflatten(-1, (rf_chains, -1))).flatten(-2)


def best_subarray_beams(scores: Tensor, rf_chains: int) -> Tensor:
    """The best-scoring beam of each sub-array, from scores [drops, M]: [drops, N]."""
    grouped = scores.unflatten(-1, (rf_chains, -1))
    return grouped.argmax(-1) + grouped.shape[-1] * torch.arange(rf_chains, device=scores.device)
