"""Ergodic sum rates of chordal scheduling with one path a user and N = M: Propositions 1 and 2.

They hold for either quantiser under AQNM. Each refuses a panel or a second stage that it misses.
"""

import math

from scipy import special

from mmlearn.core.system import System
from mmlearn.theory.assumptions import require_line, require_one_stage


def unquantised_rate(system: System) -> float:
    """S E[log2(1 + rho M |g|^2)] = (S / ln 2) exp(x) E1(x), with x = 1 / (rho M)."""
    require_line("unquantised_rate", system)
    return system.scheduled * _mean_log2(system.snr * system.antennas)


def quantisation_loss(system: System) -> float:
    """What Proposition 1 adds to `unquantised_rate`: minus the same at x = 1 / (rho beta M)."""
    require_line("Proposition 1", system)
    require_one_stage("Proposition 1", system)
    return -system.scheduled * _mean_log2(system.snr * system.distortion * system.antennas)


def aligned_rate(system: System) -> float:
    """Proposition 1: the exact rate when every angle lies on the beam grid."""
    return quantisation_loss(system) + unquantised_rate(system)


def leakage_rate(system: System) -> float:
    """Proposition 2: an approximate lower bound for arbitrary angles.

    S (f((c1 + c2) / (1 + c3)) - f(c2 / (1 + c3))) with f(a) = E[log2(1 + a |g|^2)],
    c1 = alpha rho M, c2 = rho beta M^2 F1 and c3 = rho beta M^2 (S - 1) F2.
    """
    require_line("Proposition 2", system)
    require_one_stage("Proposition 2", system)
    first, second = fejer_integrals(system.antennas)
    distortion = system.snr * system.distortion * system.antennas**2
    signal = (1 - system.distortion) * system.snr * system.antennas
    own, others = distortion * first, 1 + distortion * (system.scheduled - 1) * second
    return system.scheduled * (_mean_log2((signal + own) / others) - _mean_log2(own / others))


def fejer_integrals(antennas: int) -> tuple[float, float]:
    """F1 = int_0^1 F^4 and F2 = (int_0^1 F^2)^2, for F = |sin(M pi d/2) / (M sin(pi d/2))|."""
    return (2 * antennas**2 + 1) / (3 * antennas**3), 1 / antennas**2


def _mean_log2(scale: float) -> float:
    """E[log2(1 + scale |g|^2)] = exp(x) E1(x) / ln 2, with x = 1 / scale and |g|^2 ~ Exp(1)."""
    if scale > 1 / 500:
        return math.exp(1 / scale) * float(special.exp1(1 / scale)) / math.log(2)
    # exp(x) overflows in the many-bits limit. There the asymptotic series is exact to rounding.
    return scale * sum(math.factorial(n) * (-scale) ** n for n in range(10)) / math.log(2)
