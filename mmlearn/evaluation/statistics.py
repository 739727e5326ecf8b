"""From per-drop outcomes to the rows of a result file."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from scipy.special import stdtrit

from mmlearn.evaluation import shares
from mmlearn.evaluation.entrant import Entrant
from mmlearn.evaluation.runner import Outcome

Row = dict[str, Any]

# Drops that follow in time are averaged in this many batches. Fewer drops than `_FEWEST_DROPS`
# cannot show their correlation, and fewer samples than `_FEWEST_SAMPLES` cannot show their spread.
_BATCHES = 20
_FEWEST_DROPS = 10
_FEWEST_SAMPLES = 2
# With fewer values than this beyond a percentile, the true one too often lies beyond them all.
FEWEST_IN_THE_TAIL = 3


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


def summarise(
    outcome: Outcome,
    reference: Outcome | None,
    best: Outcome | None,
    objective: str,
    in_time: bool = False,
    counted: slice = slice(None),
    shares_of_events: Collection[str] = (),
    unmeasured: Collection[str] = (),
) -> Row:
    """Means with intervals. The paired differences from the two others are in the `objective`.

    shares_of_events: the names of the metrics that are such shares.
    unmeasured: the names of those to leave out.
    """
    names = [name for name in outcome.per_drop if name not in unmeasured]
    figures = {name: _figure(name, outcome, None, in_time) for name in names}
    row: Row = {"drops": outcome.drops}
    if outcome.seeds:
        row["seeds"] = len(outcome.seeds)
    if pooled := [name for name in names if name in outcome.samples]:
        row["pooled"] = pooled
    for name, other in (("difference", reference), ("shortfall", best)):
        if other is not None:
            figures[name] = _figure(objective, outcome, other, in_time)
            row["difference_in"] = objective
    for name in names:
        if name.startswith("sum_rate_"):
            scoring, rate = name.removeprefix("sum_rate_"), outcome.by_seed("sum_rate")
            if rate.any():
                excess = percent_of(outcome.by_seed(name), rate) - 100
                figures[f"excess_{scoring}"] = seeds_interval([excess], in_time=in_time)
            if reference is not None and objective == "sum_rate":
                figures[f"difference_{scoring}"] = _figure(name, outcome, reference, in_time)
    for name, (mean, half_width) in figures.items():
        if not np.isnan(mean):
            row[f"mean_{name}"], row[interval_key(name)] = mean, half_width
        if name in shares_of_events and half_width is not None:
            row |= _interval_of_a_share(name, outcome, half_width)
    for name, other in (("difference", reference), ("shortfall", best)):
        if other is None or other is outcome or f"mean_{name}" not in row:
            continue
        if objective in shares_of_events and _are_rare(objective, outcome, other):
            row[interval_key(name)] = None
    row["ms_per_drop"] = 1e3 * outcome.seconds / (outcome.drops * outcome.slots)
    if "candidates" in outcome.per_slot:
        by_step = outcome.per_slot["candidates"][:, counted].mean((1, 2)).T
        steps = [mean_interval(step, in_time=in_time) for step in by_step]
        row["mean_candidates"], row["candidates_ci95"] = map(list, zip(*steps, strict=True))
    rates = outcome.per_slot["rates"][:, counted][outcome.per_slot["users"][:, counted] >= 0]
    if len(rates):
        row["user_rate_percentiles"] = np.percentile(rates, range(101)).round(4).tolist()
    if outcome.user_goodput is not None:
        percentiles = np.percentile(outcome.user_goodput, range(101))
        row["user_goodput_percentiles"] = percentiles.round(6).tolist()
    if in_time:
        # A drift that one figure shows may lie hidden under the noise of the others.
        witnesses = [each.per_drop[objective] for each in (outcome, reference, best) if each]
        if any(mean_interval(values, in_time=True)[1] is None for values in witnesses):
            return without_intervals(row)
    return row


def _figure(
    name: str, outcome: Outcome, other: Outcome | None, in_time: bool
) -> tuple[float, float | None]:
    """A metric, or its paired difference from the `other`'s, and the half-width of its interval."""
    if other is outcome:
        return seeds_interval([np.zeros((1, outcome.drops))], in_time=in_time)
    signed = [(1, outcome)] if other is None else [(1, outcome), (-1, other)]
    parts = [sign * each.by_seed(name) for sign, each in signed]
    if (sample := outcome.samples.get(name)) is None:
        return seeds_interval(parts, in_time=in_time)
    # The terms' mean has rounding errors, and a delay may be exactly at its limit.
    value = sum(sign * each.value(name) for sign, each in signed)
    if sample.percentile is None:
        return value, seeds_interval(parts, in_time=in_time)[1]
    own_values = np.sum([sign * each.per_drop[name] for sign, each in signed], 0)
    widening, half_width = _widening(own_values, in_time), seeds_interval(parts)[1]
    if widening is None or half_width is None or sample.in_the_tail < FEWEST_IN_THE_TAIL:
        return value, None
    return value, widening * half_width


def _widening(values: np.ndarray, in_time: bool) -> float | None:
    """How much wider an interval of these drops is than if they were independent, if they have one.

    Resampling takes them to be independent, which those of a trace are not.
    """
    half_width, if_independent = mean_interval(values, in_time=in_time)[1], mean_interval(values)[1]
    if half_width is None:
        return None
    return half_width / if_independent if if_independent else 1


def _interval_of_a_share(name: str, outcome: Outcome, half_width: float) -> Row:
    """What takes the place of Student's interval in a row, where that does not hold."""
    values, sample = outcome.per_drop[name], outcome.samples.get(name)
    sizes = np.ones(len(values)) if sample is None else sample.sizes
    counted = ~np.isnan(values) & (sizes > 0)
    values, sizes = values[counted], sizes[counted]
    mean = float(np.average(values, weights=sizes))
    if shares.is_far_from_the_ends(mean, half_width) or values.min() < 0 or values.max() > 1:
        return {}
    # A drop's events weigh as much as its part of the pooled sample.
    nearer_end = round(mean)
    values = nearer_end + (values - nearer_end) * sizes / sizes.mean()
    if (ends := shares.skewed_interval(values, half_width)) is None:
        return {interval_key(name): None}
    # A reader who knows only the half-width still gets an interval that holds.
    reach = max(mean - ends[0], ends[1] - mean)
    return {interval_key(name): reach, **dict(zip(end_keys(name), ends, strict=True))}


def _are_rare(name: str, *outcomes: Outcome) -> bool:
    """Whether too few drops have an event, under any of these schedulers, to compare them."""
    events = np.any([shares.drops_with_events(each.per_drop[name]) for each in outcomes], 0)
    differ = np.nan_to_num(np.ptp([each.per_drop[name] for each in outcomes], 0)) > 0
    return (events | differ).sum() < shares.FEWEST_DROPS_WITH_EVENTS


def without_intervals(row: Row) -> Row:
    """For drops so alike that their spread says nothing about any other."""
    row = {key: value for key, value in row.items() if not key.endswith(end_keys(""))}
    return row | {
        key: [None] * len(value) if isinstance(value, list) else None
        for key, value in row.items()
        if key.endswith("ci95")
    }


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


def parameters_used(per_fold: Sequence[Entrant]) -> Row:
    """A scheduler's plain public attributes. One that differs between folds or seeds is a list."""
    folds = [entrant.settings() for entrant in per_fold]
    used = {name: [fold.get(name) for fold in folds] for name in folds[0]}
    return {
        name: each[0] if each.count(each[0]) == len(each) else each for name, each in used.items()
    }
