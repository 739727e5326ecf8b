"""The intervals of means, of pooled metrics and of rare shares, and their keys in a result row.

Every metric of a run is turned into *terms*: numbers whose mean is the metric, and whose Student
interval is its interval. Two schedulers' terms on the same drops are paired. A plain metric's terms
are its values in the drops, and `terms_of` makes those of a pooled one.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import gammaincinv, ndtri, stdtrit

from mmlearn.cell.metrics.samples import Sample

Row = dict[str, Any]

# Drops that follow in time are averaged in this many batches. Fewer drops than `_FEWEST_DROPS`
# cannot show their correlation, and fewer samples than `_FEWEST_SAMPLES` cannot show their spread.
_BATCHES = 20
_FEWEST_DROPS = 10
_FEWEST_SAMPLES = 2
_RESAMPLES = 1000
# Events in fewer drops than this say nothing about how large a rare drop's share can be.
FEWEST_DROPS_WITH_EVENTS = 3
# Student's interval holds if it is within this part of the mean's distance from 0 or 1.
_NARROW = 0.2


def mean_interval(
    values: np.ndarray, confidence: float = 0.95, in_time: bool = False
) -> tuple[float, float | None]:
    """The mean over drops and the half-width of its Student interval (None for one drop).

    A drop that is NaN has nothing to count, and is left out.
    in_time: the drops are consecutive pieces of one trace, which may be too short for an interval.
    """
    values = values[~np.isnan(values)]
    if not len(values):
        return np.nan, None
    if in_time:
        return float(values.mean()), _half_width_in_time(values, confidence)
    count = len(values)
    if count < 2:
        return float(values.mean()), None
    half_width = stdtrit(count - 1, (1 + confidence) / 2) * values.std(ddof=1) / count**0.5
    return float(values.mean()), float(half_width)


def _half_width_in_time(values: np.ndarray, confidence: float) -> float | None:
    """By batch means: b of them, correlated by r with the next, are b (1 - r) / (1 + r) samples."""
    if len(values) < _FEWEST_DROPS:
        return None
    batches = min(_BATCHES, len(values))
    means = np.array([batch.mean() for batch in np.array_split(values.astype(float), batches)])
    if not means.var():
        return 0.0
    # Von Neumann's estimate, which sees a steady drift as r near 1.
    r = 1 - np.mean(np.diff(means) ** 2) / (2 * means.var(ddof=1))
    # Few batches make it too low, and fading's correlation has a longer tail than r implies.
    r = np.clip(r + (4 + 3 * r) / batches, 0, 1)
    samples = batches * (1 - r) / (1 + r)
    if samples < _FEWEST_SAMPLES:
        return None
    return float(stdtrit(samples - 1, (1 + confidence) / 2) * means.std() / (samples - 1) ** 0.5)


def seeds_interval(
    parts: Sequence[np.ndarray], confidence: float = 0.95, in_time: bool = False
) -> tuple[float, float | None]:
    """`mean_interval` of a sum of parts [seeds, drops], which share drops but not seeds.

    Seeds and drops are crossed random effects. So a part with several seeds adds
    (MS_seeds - MS_residual) / (seeds drops) to the variance of the mean, where MS is a mean square
    of the two-way analysis of variance. The degrees of freedom are Satterthwaite's.
    """
    per_drop = np.sum([part.mean(0) for part in parts], 0)
    has_value = ~np.isnan(per_drop)
    parts, per_drop = [part[:, has_value] for part in parts], per_drop[has_value]
    mean, half_width = mean_interval(per_drop, confidence, in_time)
    if half_width is None:
        return mean, None
    # Each term is a variance with its degrees of freedom.
    terms = [term for part in parts if len(part) > 1 for term in _seed_terms(part)]
    if not terms:
        return mean, half_width
    if not in_time:
        terms.append((per_drop.var(ddof=1) / len(per_drop), len(per_drop) - 1))
    variance = sum(value for value, _ in terms)
    freedom = 1 / sum((value / variance) ** 2 / count for value, count in terms)
    width = stdtrit(max(1, freedom), (1 + confidence) / 2) * variance**0.5
    # The drops of a trace are correlated, and keep the interval that allows for that.
    return mean, float(np.hypot(width, half_width) if in_time else width)


def _seed_terms(values: np.ndarray) -> list[tuple[float, int]]:
    """None, if the seeds differ by no more than their luck on these drops explains."""
    seeds, drops = values.shape
    apart = values - values.mean(0)
    between = apart.mean(1).var(ddof=1) / seeds
    residual = apart.var(1, ddof=1).sum() / (seeds - 1) / values.size
    terms = [(between, seeds - 1), (-residual, (seeds - 1) * (drops - 1))]
    return terms if between > residual else []


def percent_of(values: np.ndarray, base: np.ndarray | float) -> np.ndarray:
    """Per-drop numbers whose mean is 100 mean(values) / mean(base), and whose interval is paired.

    This is the ratio linearised about the means: the delta method.
    """
    ratio = values.mean() / np.mean(base)
    return 100 * (ratio + (values - ratio * base) / np.mean(base))


def interval_key(figure: str) -> str:
    return "ci95" if figure == "sum_rate" else f"{figure}_ci95"


def end_keys(figure: str) -> tuple[str, str]:
    """Where a row keeps the two ends of an interval that is not symmetric."""
    return f"{figure}_low95", f"{figure}_high95"


def interval_ends(row: Row, figure: str) -> tuple[float, float]:
    """The ends of a figure's interval. Both are its mean if it has none."""
    mean, half_width = row[f"mean_{figure}"], row[interval_key(figure)] or 0
    low, high = end_keys(figure)
    return row.get(low, mean - half_width), row.get(high, mean + half_width)


def terms_of(sample: Sample) -> np.ndarray:
    """[drops] for a mean, with NaN for an empty drop, and [resamples] for a percentile."""
    overall, sizes = sample.overall(), sample.sizes
    drops = np.count_nonzero(sizes)
    if sample.percentile is None:
        # A ratio of two sums over the drops, made linear about its value: the delta method.
        weights = sizes * drops / (sizes.sum() or 1)
        return overall + weights * (sample.of_each_drop() - overall)
    if drops < 2:
        return np.full(_RESAMPLES, overall)
    # The seed is fixed, so all schedulers meet the same resamples, in every run.
    chances = np.full(sample.drops, 1 / sample.drops)
    repeats = np.random.default_rng(0).multinomial(sample.drops, chances, _RESAMPLES)
    resampled = sample.resampled(repeats) - overall
    deviations = np.nan_to_num(resampled - np.nanmean(resampled))
    if not deviations.any():
        return overall + deviations
    # A tail's resamples are skewed, so the interval reaches the further end of their middle 95%.
    reach = np.abs(np.nanpercentile(resampled, [2.5, 97.5])).max()
    # Resamples of a few drops vary too little, by as much as they would for a mean.
    few_drops = stdtrit(drops - 1, 0.975) / ndtri(0.975) * (drops / (drops - 1)) ** 0.5
    of_the_deviations = stdtrit(_RESAMPLES - 1, 0.975) * deviations.std(ddof=1) / _RESAMPLES**0.5
    return overall + deviations * (few_drops * reach / of_the_deviations)


def is_far_from_the_ends(mean: float, half_width: float) -> bool:
    """Whether Student's interval of this half-width will do."""
    return 0 < half_width < _NARROW * min(mean, 1 - mean)


def drops_with_events(values: np.ndarray) -> np.ndarray:
    """bool [drops]: those whose share is not at the end of the scale that the mean is nearer."""
    return values > 0 if np.nanmean(values) <= 0.5 else values < 1


def skewed_interval(values: np.ndarray, half_width: float) -> tuple[float, float] | None:
    """The ends of a 95% interval for the mean of shares [drops] near 0 or 1, if they give one.

    There most drops have no event and a few have many, so Student's interval is too low and too
    short. `python -m benchmarks.coverage` measures how often each interval holds the true share.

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
