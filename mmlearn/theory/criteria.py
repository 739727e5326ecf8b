"""The best that channels of a given gain can do: Lemma 1, Corollary 1 and Theorem 1."""

import math
from collections.abc import Sequence

from mmlearn.core.errors import InputError, require_integer, require_number
from mmlearn.core.system import System
from mmlearn.theory.assumptions import require_one_stage


def best_single_user_rate(system: System, gain: float, paths: int) -> float:
    """Lemma 1: log2(1 + alpha rho / (rho beta / L + 1 / gain)), for |h|^2 = gain on L beams."""
    require_one_stage("Lemma 1", system)
    require_number("gain", gain, 0)
    require_integer("paths", paths)
    received, beta = system.snr * gain, system.distortion
    return math.log1p((1 - beta) * received / (1 + beta * received / paths)) / math.log(2)


def rate_ceiling(system: System, paths: int) -> float:
    """Corollary 1: log2(1 + alpha L / beta), the limit of Lemma 1 as the gain grows."""
    require_one_stage("Corollary 1", system)
    require_integer("paths", paths)
    beta = system.distortion
    return math.log2(1 + (1 - beta) * paths / beta) if beta else math.inf


def sum_rate_bound(system: System, gains: Sequence[float], paths: Sequence[int]) -> float:
    """Theorem 1: the sum of Lemma 1 over the users, reached when no two share a beam."""
    if sum(paths) > system.rf_chains:
        raise InputError(f"Theorem 1 needs at most system.rf_chains paths in all, not {sum(paths)}")
    pairs = zip(gains, paths, strict=True)
    return sum(best_single_user_rate(system, gain, count) for gain, count in pairs)
