"""From per-drop outcomes to the rows of a result file."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import stdtrit

from mmlearn.evaluation.runner import Outcome
from mmlearn.scheduler import Scheduler

Row = dict[str, Any]

# Drops that follow in time are averaged in this many batches. Fewer drops than `_FEWEST_DROPS`
# cannot show their correlation, and fewer samples than `_FEWEST_SAMPLES` cannot show their spread.
_BATCHES = 20
_FEWEST_DROPS = 10
_FEWEST_SAMPLES = 2


def mean_interval(
    values: np.ndarray, confidence: float = 0.95, in_time: bool = False
) -> tuple[float, float | None]:
    """The mean over drops and the half-width of its Student interval (None for one drop).

    in_time: the drops are consecutive pieces of one trace, which may be too short for an interval.
    """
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
) -> Row:
    """Means with intervals. The paired differences from the two others are in the `objective`."""
    figures = dict(outcome.per_drop)
    row: Row = {"drops": outcome.drops}
    for name, other in (("difference", reference), ("shortfall", best)):
        if other is not None:
            figures[name] = figures[objective] - other.per_drop[objective]
            row["difference_in"] = objective
    for name, values in outcome.per_drop.items():
        if name.startswith("sum_rate_"):
            scoring = name.removeprefix("sum_rate_")
            if figures["sum_rate"].any():
                figures[f"excess_{scoring}"] = percent_of(values, figures["sum_rate"]) - 100
            if reference is not None and objective == "sum_rate":
                figures[f"difference_{scoring}"] = values - reference.per_drop[name]
    for name, values in figures.items():
        row[f"mean_{name}"], row[interval_key(name)] = mean_interval(values, in_time=in_time)
    row["ms_per_drop"] = 1e3 * outcome.seconds / (outcome.drops * outcome.slots)
    if "candidates" in outcome.per_slot:
        by_step = outcome.per_slot["candidates"][:, counted].mean((1, 2)).T
        steps = [mean_interval(step, in_time=in_time) for step in by_step]
        row["mean_candidates"], row["candidates_ci95"] = map(list, zip(*steps, strict=True))
    rates = outcome.per_slot["rates"][:, counted][outcome.per_slot["users"][:, counted] >= 0]
    if len(rates):
        row["user_rate_percentiles"] = np.percentile(rates, range(101)).round(4).tolist()
    if in_time:
        # A drift that one figure shows may lie hidden under the noise of the others.
        witnesses = [each.per_drop[objective] for each in (outcome, reference, best) if each]
        if any(mean_interval(values, in_time=True)[1] is None for values in witnesses):
            return without_intervals(row)
    return row


def without_intervals(row: Row) -> Row:
    """For drops so alike that their spread says nothing about any other."""
    return row | {
        key: [None] * len(value) if isinstance(value, list) else None
        for key, value in row.items()
        if key.endswith("ci95")
    }


def interval_key(figure: str) -> str:
    return "ci95" if figure == "sum_rate" else f"{figure}_ci95"


def parameters_used(per_fold: Sequence[Scheduler]) -> Row:
    """A scheduler's plain public attributes. One that differs between folds becomes a list."""
    folds = [scheduler._settings_used() for scheduler in per_fold]
    used = {name: [fold.get(name) for fold in folds] for name in folds[0]}
    return {name: values[0] if len(set(values)) == 1 else values for name, values in used.items()}
