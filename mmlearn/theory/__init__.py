"""The closed forms of Choi, Lee and Evans (2019). Rates are in bit/s/Hz."""

from mmlearn.theory.criteria import best_single_user_rate, rate_ceiling, sum_rate_bound
from mmlearn.theory.ergodic import (
    aligned_rate,
    fejer_integrals,
    leakage_rate,
    quantisation_loss,
    unquantised_rate,
)

__all__ = [
    "aligned_rate",
    "best_single_user_rate",
    "fejer_integrals",
    "leakage_rate",
    "quantisation_loss",
    "rate_ceiling",
    "sum_rate_bound",
    "unquantised_rate",
]
