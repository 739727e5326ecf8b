"""A symbol-level uplink with a real quantiser, to check AQNM against."""

import math

import numpy as np
import torch
from scipy import optimize, special
from torch import Tensor

from mmlearn.phy.quantiser import distortion_factor
from mmlearn.phy.rates import equaliser
from mmlearn.phy.tensors import power

MAX_BITS = 8


def lloyd_max_levels(bits: int) -> Tensor:
    """The 2^bits output levels with the least squared error for a unit Gaussian, ascending."""

    def distance_from_centroids(levels: np.ndarray) -> np.ndarray:
        edges = np.concatenate([[0], (levels[1:] + levels[:-1]) / 2, [np.inf]])
        density = np.exp(-(edges**2) / 2) / math.sqrt(2 * math.pi)
        return np.diff(density) / np.diff(special.ndtr(-edges)) - levels

    # The positive half, from the high-resolution optimum: quantiles of a Gaussian of variance 3.
    half = 2 ** (bits - 1)
    start = math.sqrt(3) * special.ndtri(0.5 + (np.arange(half) + 0.5) / (2 * half))
    levels = optimize.root(distance_from_centroids, start, tol=1e-12).x
    return torch.from_numpy(np.concatenate([-levels[::-1], levels]))


def quantise(signal: Tensor, mean_power: Tensor, levels: Tensor) -> Tensor:
    """Quantise real and imaginary parts, after a gain that gives each unit variance."""
    scale = (mean_power / 2).sqrt()[..., None]
    levels = levels.to(scale)
    normalised = (torch.view_as_real(signal) / scale).contiguous()
    cells = torch.bucketize(normalised, (levels[1:] + levels[:-1]) / 2)
    return torch.view_as_complex(levels[cells] * scale)


def receive(
    channel: Tensor,
    symbols: Tensor,
    noise: Tensor,
    snr: float,
    levels: Tensor | None,
    receiver: str,
) -> Tensor:
    """Send symbols [F, users, T] over channel [F, users, N], and return their estimates.

    noise: [F, N, T]. levels: the quantiser's, or None for none. The ADCs quantise the time
    signal, which is the inverse DFT over the F subcarriers. Each estimate keeps a gain of its own.
    """
    signal = snr**0.5 * channel.mT @ symbols + noise
    bits = math.inf
    if levels is not None:
        bits = math.log2(len(levels))
        mean_power = 1 + snr * power(channel).sum(1).mean(0)[:, None]
        if len(channel) == 1:
            signal = quantise(signal, mean_power, levels)
        else:
            in_time = torch.fft.ifft(signal, dim=0, norm="ortho")
            signal = torch.fft.fft(quantise(in_time, mean_power, levels), dim=0, norm="ortho")
    return equaliser(channel, snr, distortion_factor(bits), receiver, wideband=True) @ signal


def measure_sinr(estimates: Tensor, symbols: Tensor) -> tuple[Tensor, Tensor]:
    """Fit estimates = g symbols + error along the last axis.

    Returns the SINR |g|^2 E|s|^2 / E|error|^2 [...], and the estimates divided by g.
    """
    energy = power(symbols).sum(-1)
    gain = (estimates * symbols.conj()).sum(-1) / energy
    heard = gain != 0
    unbiased = estimates / torch.where(heard, gain, 1)[..., None]
    return heard * energy / power(unbiased - symbols).sum(-1), unbiased


def qam_symbols(indices: Tensor, order: int, dtype: torch.dtype) -> Tensor:
    """Unit-power square QAM from the level indices [..., 2] of the two axes."""
    side = math.isqrt(order)
    return torch.view_as_complex((2 * indices - (side - 1)).to(dtype) * _half_spacing(order))


def qam_bit_error_rate(estimates: Tensor, indices: Tensor, order: int) -> Tensor:
    """The share of wrong Gray-coded bits in estimates [..., T] of the indices [..., T, 2]."""
    side = math.isqrt(order)
    position = (torch.view_as_real(estimates) / _half_spacing(order) + side - 1) / 2
    decided = position.round().clamp(0, side - 1).long()
    wrong = (decided ^ (decided >> 1)) ^ (indices ^ (indices >> 1))
    bits = torch.stack([(wrong >> bit) & 1 for bit in range(side.bit_length() - 1)], -1)
    return bits.flatten(-3).to(position.dtype).mean(-1)


def _half_spacing(order: int) -> float:
    return math.sqrt(1.5 / (order - 1))
