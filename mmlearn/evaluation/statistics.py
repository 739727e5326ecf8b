"""From per-drop outcomes to the rows of a result file."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import stats

from mmlearn.evaluation.runner import Outcome
from mmlearn.scheduler import Scheduler

Row = dict[str, Any]


def mean_interval(values: np.ndarray) -> tuple[float, float | None]:
    """The mean over drops and the half-width of its 95% Student interval (None for one drop)."""
    count = len(values)
    if count < 2:
        return float(values.mean()), None
    half_width = stats.t.ppf(0.975, count - 1) * values.std(ddof=1) / count**0.5
    return float(values.mean()), float(half_width)


def percent_of(values: np.ndarray, base: np.ndarray | float) -> np.ndarray:
    """Per-drop numbers whose mean is 100 mean(values) / mean(base), and whose interval is paired.

    This is the ratio linearised about the means: the delta method.
    """
    ratio = values.mean() / np.mean(base)
    return 100 * (ratio + (values - ratio * base) / np.mean(base))


def summarise(outcome: Outcome, reference: Outcome | None, objective: str) -> Row:
    """Means with intervals. The paired difference from `reference` is in the `objective`."""
    row: Row = {"drops": outcome.drops}
    for name, values in outcome.per_drop.items():
        row[f"mean_{name}"], row[interval_key(name)] = mean_interval(values)
    if reference is not None:
        difference = outcome.per_drop[objective] - reference.per_drop[objective]
        row["mean_difference"], row["difference_ci95"] = mean_interval(difference)
        row["difference_in"] = objective
    row["ms_per_drop"] = 1e3 * outcome.seconds / (outcome.drops * outcome.slots)
    if "candidates" in outcome.per_slot:
        steps = [mean_interval(step) for step in outcome.per_slot["candidates"].mean((1, 2)).T]
        row["mean_candidates"], row["candidates_ci95"] = map(list, zip(*steps, strict=True))
    rates = outcome.per_slot["rates"][outcome.per_slot["users"] >= 0]
    if len(rates):
        row["user_rate_percentiles"] = np.percentile(rates, range(101)).round(4).tolist()
    return row


def interval_key(figure: str) -> str:
    return "ci95" if figure == "sum_rate" else f"{figure}_ci95"


def parameters_used(per_fold: Sequence[Scheduler]) -> Row:
    """A scheduler's plain public attributes. One that differs between folds becomes a list."""
    used: Row = {}
    for name, value in vars(per_fold[0]).items():
        if not name.startswith("_") and isinstance(value, int | float | str | np.number):
            values = [np.asarray(vars(scheduler)[name]).item() for scheduler in per_fold]
            used[name] = values[0] if len(set(values)) == 1 else values
    return used
