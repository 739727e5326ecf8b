"""Beam training feedback: each user reports its strongest few beams, coarsely."""

import math

import torch
from torch import Tensor

from mmlearn.phy.tensors import power

# The magnitude quantiser's range, in dB relative to a mean element power of 1.
_LOWEST_DB, _HIGHEST_DB = -12.0, 24.0


def reported_channel(channel: Tensor, reported_beams: int, coefficient_bits: float) -> Tensor:
    """The base station's view of channel [..., N]: zero but for each user's strongest beams.

    Half of a coefficient's bits (rounded down) quantise its phase uniformly, and the rest its
    power, uniformly in dB from -12 to 24. With `inf` bits the coefficients are exact.
    """
    strongest = power(channel).topk(reported_beams, dim=-1).indices
    values = channel.gather(-1, strongest)
    if coefficient_bits != math.inf:
        phase_levels = 2 ** (int(coefficient_bits) // 2)
        power_levels = 2 ** int(coefficient_bits) // phase_levels
        power_step = (_HIGHEST_DB - _LOWEST_DB) / power_levels
        cell = ((10 * power(values).log10() - _LOWEST_DB) / power_step).floor()
        power_db = _LOWEST_DB + (cell.clamp(0, power_levels - 1) + 0.5) * power_step
        phase_step = 2 * math.pi / phase_levels
        phase = (values.angle() / phase_step).round() * phase_step
        values = torch.polar(10 ** (power_db / 20), phase) * (values != 0)
    return torch.zeros_like(channel).scatter(-1, strongest, values)


def feedback_bits(rf_chains: int, reported_beams: int, coefficient_bits: float) -> float:
    """Bits in one user's report: an index and a coefficient for each beam."""
    return reported_beams * (math.ceil(math.log2(rf_chains)) + coefficient_bits)
