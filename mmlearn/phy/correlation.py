"""How alike the errors of two quantisers are, when their Gaussian inputs have correlation r.

g(r) = E[Q(x) Q(y)] / alpha^2 - r is odd, and rises from g(0) = 0 to g(1) = beta / alpha.
"""

import math
from collections.abc import Callable
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from scipy import integrate, interpolate
from torch import Tensor

from mmlearn.phy.quantiser import (
    SOLVED_BITS,
    exact_distortion,
    gaussian_density,
    output_levels,
    uniform_range,
)

_TABLE_CELLS = 2**14
_SOLVED_CELLS = 128
# Finer steps than these cannot be told apart in r, even in double precision.
MOST_BITS = 28


def error_correlation(correlation: Tensor, bits: int, quantiser: str) -> Tensor:
    """g of each real element, from a table. The gradient is finite, also at r = +-1."""
    values, slopes = _table(bits, quantiser, correlation.dtype, correlation.device)
    distance = (1 - correlation.abs()).clamp_min(torch.finfo(correlation.dtype).eps).sqrt()
    knee = _knee(bits)
    position = distance / (distance + knee) * (_TABLE_CELLS * (1 + knee))
    cell = position.detach().nan_to_num(0).int().flatten()
    value, slope = (part.index_select(0, cell).view_as(position) for part in (values, slopes))
    return torch.addcmul(value, slope, position.frac()) * correlation.detach().sign()


class RealQuantiser(NamedTuple):
    """What a kernel needs of a quantiser.

    table: float32, g at the start of each cell, and then two zeros. distortion: its exact beta.
    """

    table: np.ndarray
    knee: float
    distortion: float


@cache
def real_quantiser(bits: int, quantiser: str) -> RealQuantiser:
    values, _ = _table(bits, quantiser, torch.float32, torch.device("cpu"))
    table = np.append(values.numpy(), np.float32(0))
    return RealQuantiser(table, _knee(bits), exact_distortion(bits, quantiser))


def _knee(bits: int) -> float:
    """g is smooth in d = sqrt(1 - r), and falls within about a step of d = 0.

    So the table is uniform in d / (d + knee), which puts half its cells there.
    """
    return 4 * 2.0**-bits


@cache
def _table(
    bits: int, quantiser: str, dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, Tensor]:
    """g at the start of each cell, from r = 1 down to r = 0, and its change over the cell."""
    grid = np.linspace(0, 1, _SOLVED_CELLS + 1)
    distance = _knee(bits) * grid / (1 + _knee(bits) - grid)
    # The cells near r = 0 are wide, so they get points of their own.
    distance = np.unique(np.concatenate([distance, grid]).round(14))
    angles = 2 * np.arcsin(distance / math.sqrt(2))
    solve = _by_price if bits <= SOLVED_BITS else _by_high_resolution
    curve = interpolate.CubicSpline(distance, solve(angles, bits, quantiser))
    fine = np.linspace(0, 1, _TABLE_CELLS + 1)
    values = curve(_knee(bits) * fine / (1 + _knee(bits) - fine))
    values[-1] = 0
    slopes = np.append(np.diff(values), 0)
    return torch.from_numpy(values).to(device, dtype), torch.from_numpy(slopes).to(device, dtype)


def _by_price(angles: np.ndarray, bits: int, quantiser: str) -> np.ndarray:
    """g(cos(angle)) by Price's theorem, for angles that ascend from 0 to pi / 2.

    With thresholds t and steps s, E[Q(x) Q(y)] falls with the angle a at the rate
    (1 / 2 pi) sum_ij s_i s_j exp(-(t_i^2 - 2 t_i t_j cos a + t_j^2) / (2 sin^2 a)).
    """
    levels = output_levels(bits, quantiser)
    thresholds, steps = (levels[1:] + levels[:-1]) / 2, np.diff(levels)
    # Swapping a pair or negating it changes nothing, so a quarter of the pairs serve.
    i, j = np.triu_indices(len(steps))
    i, j = i[i + j < len(steps)], j[i + j < len(steps)]
    weights = steps[i] * steps[j] * (1 + (i != j)) * (1 + (i + j != len(steps) - 1))
    apart, product = (thresholds[i] - thresholds[j]) ** 2 / 2, thresholds[i] * thresholds[j]
    gain = 1 - exact_distortion(bits, quantiser)

    def slope(angle: np.ndarray) -> np.ndarray:
        exponent = apart / np.sin(angle)[:, None] ** 2 + product / (1 + np.cos(angle))[:, None]
        return np.exp(-exponent.clip(max=200)) @ weights / (2 * math.pi * gain**2) - np.sin(angle)

    return _integral_to_the_end(slope, angles)


def _by_high_resolution(angles: np.ndarray, bits: int, quantiser: str) -> np.ndarray:
    """The same for fine steps: the error is a sawtooth of the local step, plus any clipping.

    It is used above 8 bits. At 8 bits it is within 1% of beta.
    """
    if quantiser == "uniform":
        limit = uniform_range(bits)
        steps, shares = np.array([2 * limit * 2.0**-bits]), np.ones(1)
        clipping = _clipping(angles, limit)
    else:
        inputs = np.linspace(-1, 1, 100) * math.sqrt(6 * math.log(2) * (bits - 2))
        steps = math.sqrt(6 * math.pi) * 2.0**-bits * np.exp(inputs**2 / 6)
        shares, clipping = gaussian_density(inputs), np.zeros_like(angles)
    # Each harmonic of a sawtooth of frequency w keeps exp(-w^2 (1 - r)) of its power.
    frequencies = 2 * math.pi * np.arange(1, 101)[:, None] / steps
    kept = np.exp(-2 * (np.sin(angles / 2)[:, None, None] * frequencies) ** 2)
    sawtooth = (kept * shares / frequencies**2).sum((1, 2))
    beta = exact_distortion(bits, quantiser)
    return clipping + sawtooth * ((beta / (1 - beta) - clipping[0]) / sawtooth[0])


def _clipping(angles: np.ndarray, limit: float) -> np.ndarray:
    """g of a limiter, whose second derivative in r is a difference of Gaussian densities."""

    def density(angle: np.ndarray) -> np.ndarray:
        alike, opposed = (np.exp(-(limit**2) / (2 * f(angle / 2) ** 2)) for f in (np.cos, np.sin))
        return (alike - opposed) / math.pi

    moment = _integral_to_the_end(lambda angle: density(angle) * np.cos(angle), angles)
    return np.cos(angles) * _integral_to_the_end(density, angles) - moment


def _integral_to_the_end(
    function: Callable[[np.ndarray], np.ndarray], points: np.ndarray
) -> np.ndarray:
    """The integral from each of the ascending points to the last."""
    pieces = [integrate.fixed_quad(function, low, high, n=3)[0] for low, high in pairwise(points)]
    return np.append(np.cumsum(pieces[::-1])[::-1], 0)
