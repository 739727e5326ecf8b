"""The ADC: a scalar quantiser matched to a unit Gaussian, with mean squared error beta."""

import math
from functools import cache

import numpy as np
from scipy import optimize, special

QUANTISERS = ("lloyd_max", "uniform")
# Up to here the levels are solved for. Above, high-resolution theory takes their place.
SOLVED_BITS = 8

_LLOYD_MAX_DISTORTION = (0.3634, 0.1175, 0.03454, 0.009497, 0.002499)


@cache
def distortion_factor(bits: float, quantiser: str = "lloyd_max") -> float:
    """beta = 1 - alpha, which is 0 for `inf` bits.

    lloyd_max: the paper's table for 1 to 5 bits, and (pi sqrt(3) / 2) 4^-b above.
    uniform: that of the equal steps with the least error.
    """
    if not (bits == math.inf or (bits >= 1 and bits == int(bits))):
        raise ValueError(f"bits must be a whole number of at least 1, or inf, not {bits!r}")
    if quantiser not in QUANTISERS:
        raise ValueError(f"quantiser must be one of {', '.join(QUANTISERS)}, not {quantiser!r}")
    if quantiser == "lloyd_max" and bits <= len(_LLOYD_MAX_DISTORTION):
        return _LLOYD_MAX_DISTORTION[int(bits) - 1]
    # Past 200 bits either error is below 1e-118.
    if quantiser == "lloyd_max" or bits > 200:
        return math.pi * math.sqrt(3) / 2 * 4.0**-bits
    if bits <= SOLVED_BITS:
        return exact_distortion(bits, quantiser)
    return _fine_uniform_error(uniform_range(int(bits)), int(bits))


@cache
def exact_distortion(bits: float, quantiser: str) -> float:
    """beta of `output_levels` themselves, which is what the `bussgang` scoring uses.

    The paper's table is rounded, by up to 0.3%, and its formula is 3% off at 6 bits.
    """
    if bits > SOLVED_BITS:
        return distortion_factor(bits, quantiser)
    levels = output_levels(int(bits), quantiser)
    positive = levels[len(levels) // 2 :]
    return float(1 - 2 * positive @ _cell_moments(positive)[1])


def output_levels(bits: int, quantiser: str = "lloyd_max") -> np.ndarray:
    """The 2^bits levels with the least squared error, ascending. Thresholds lie midway."""
    positive = _positive_levels(bits, quantiser)
    return np.concatenate([-positive[::-1], positive])


def uniform_range(bits: int) -> float:
    """Where the best uniform quantiser of many bits overloads, in standard deviations."""
    best = optimize.minimize_scalar(
        lambda limit: math.log(_fine_uniform_error(limit, bits)), bounds=(2, 30)
    )
    return float(best.x)


def gaussian_density(values: np.ndarray) -> np.ndarray:
    return np.exp(-(values**2) / 2) / math.sqrt(2 * math.pi)


@cache
def _positive_levels(bits: int, quantiser: str) -> np.ndarray:
    middles = np.arange(2 ** (bits - 1)) + 0.5

    def distance_from_centroids(levels: np.ndarray) -> np.ndarray:
        mass, moment = _cell_moments(levels)
        return moment / mass - levels

    def slope_of_error(step: float) -> float:
        mass, moment = _cell_moments(step * middles)
        return float(middles @ (step * middles * mass - moment))

    if quantiser == "uniform":
        return middles * optimize.brentq(slope_of_error, 2.0**-bits, 16 * 2.0**-bits, xtol=1e-15)
    # From the high-resolution optimum: quantiles of a Gaussian of variance 3.
    start = math.sqrt(3) * special.ndtri(0.5 + middles / 2**bits)
    return optimize.root(distance_from_centroids, start, tol=1e-12).x


def _cell_moments(positive: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """P(cell) and E[x; cell] for the cell of each positive level."""
    edges = np.concatenate([[0], (positive[1:] + positive[:-1]) / 2, [np.inf]])
    return -np.diff(special.ndtr(-edges)), -np.diff(gaussian_density(edges))


def _fine_uniform_error(limit: float, bits: int) -> float:
    """step^2 / 12 inside +-limit, and the distance to the last level outside."""
    step = 2 * limit * 2.0**-bits
    last, tail = limit - step / 2, special.ndtr(-limit)
    overload = (1 + last**2) * tail + (limit - 2 * last) * gaussian_density(np.asarray(limit))
    return float(step**2 / 12 * (1 - 2 * tail) + 2 * overload)
