"""The interval of a share of events, such as late packets, near 0 or near 1.

There most drops have no event and a few have many, so Student's interval is too low and too short.
`python -m benchmarks.coverage` measures how often each interval holds the true share.
"""

import numpy as np
from scipy.special import gammaincinv, ndtri

# Events in fewer drops than this say nothing about how large a rare drop's share can be.
FEWEST_DROPS_WITH_EVENTS = 3
# Student's interval holds if it is within this part of the mean's distance from 0 or 1.
_NARROW = 0.2


def is_far_from_the_ends(mean: float, half_width: float) -> bool:
    """Whether Student's interval of this half-width will do."""
    return 0 < half_width < _NARROW * min(mean, 1 - mean)


def drops_with_events(values: np.ndarray) -> np.ndarray:
    """bool [drops]: those whose share is not at the end of the scale that the mean is nearer."""
    return values > 0 if np.nanmean(values) <= 0.5 else values < 1


def skewed_interval(values: np.ndarray, half_width: float) -> tuple[float, float] | None:
    """The ends of a 95% interval for the mean of shares [drops], or None if they cannot give one.

    half_width: Student's, which may allow for seeds or for correlated drops too.

    The mean is taken to have a gamma distribution of that spread. The drops that matter most are
    those that a small sample is likely to lack, so for the far end the largest counts twice. Fay
    and Feuer (1997) treat rates of rare diseases in a like way.
    """
    if drops_with_events(values).sum() < FEWEST_DROPS_WITH_EVENTS or not values.std():
        return None
    if values.mean() > 0.5:
        low, high = _near_zero(1 - values, half_width)
        return 1 - high, 1 - low
    return _near_zero(values, half_width)


def _near_zero(values: np.ndarray, half_width: float) -> tuple[float, float]:
    more = np.append(values, values.max())
    error = half_width / ndtri(0.975)
    larger_error = error * _standard_error(more) / _standard_error(values)
    low = _gamma_quantile(0.025, values.mean(), error)
    high = _gamma_quantile(0.975, more.mean(), larger_error)
    return low, float(np.clip(high, values.mean(), 1))


def _standard_error(values: np.ndarray) -> float:
    return values.std(ddof=1) / len(values) ** 0.5


def _gamma_quantile(chance: float, mean: float, deviation: float) -> float:
    return float(gammaincinv((mean / deviation) ** 2, chance) * deviation**2 / mean)
