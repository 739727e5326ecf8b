"""A symbol-level uplink with a real quantiser, to check the closed forms against."""

import math

import torch
from torch import Tensor

from mmlearn.phy.quantiser import distortion_factor, output_levels
from mmlearn.phy.rates import AQNMNoise, linear_receiver
from mmlearn.phy.tensors import power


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
    bits: float,
    receiver: str,
    quantiser: str = "lloyd_max",
) -> Tensor:
    """Send symbols [F, users, T] over channel [F, users, N], and return their estimates.

    noise: [F, N, T]. The ADCs quantise the time signal, which is the inverse DFT over the F
    subcarriers. Each estimate keeps a gain of its own.
    """
    received = snr**0.5 * channel
    model = AQNMNoise(received, distortion_factor(bits, quantiser), wideband=True)
    signal = received.mT @ symbols + noise
    if bits != math.inf:
        levels = torch.from_numpy(output_levels(int(bits), quantiser))
        mean_power = 1 + model.load[0].mT
        if len(channel) == 1:
            signal = quantise(signal, mean_power, levels)
        else:
            in_time = torch.fft.ifft(signal, dim=0, norm="ortho")
            signal = torch.fft.fft(quantise(in_time, mean_power, levels), dim=0, norm="ortho")
    return linear_receiver(received, model.variance, receiver)[0] @ signal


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
