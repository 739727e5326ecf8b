"""Which numbers of a result row are shown, and under which headings and units.

A *quantity* is a metric, or a statistic that compares two rows, such as `difference`.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from mmlearn.cell.metrics.base import Metric
from mmlearn.cell.metrics.rates import SCORING_LABELS
from mmlearn.core.errors import require_choice
from mmlearn.evaluation.described import BUILT_IN, has_built_in, metric_of
from mmlearn.evaluation.statistics import Row, end_keys, interval_key

# What `plot.figures` is in conf/evaluate.yaml.
_DEFAULT_FIGURES = ("sum_rate", "shortfall")
_DELAYS = ("delay_p50_ms", "delay_p95_ms", "delay_p99_ms")
_SPREAD = ("rate_p5", "geometric_throughput")
_MEASURED = ("sinr_db", "bit_error_rate")
# For each kind of run, the built-in metrics that its table shows unasked.
# A row is of the first kind whose first metric it has.
_SHOWN = {
    "frames": ("late_share", "satisfied_share", *_DELAYS, "goodput", "block_error_rate"),
    "files": ("perceived_mbps", *_DELAYS, "goodput"),
    "link": ("block_error_rate", "goodput", *_SPREAD),
    "plain": ("sum_rate", "jain_index", "sum_log_throughput", *_SPREAD, "scheduled", "served"),
}
# These columns follow the differences.
_LAST = ("scheduled", "served")


class Wording(NamedTuple):
    """heading: of a quantity's column. label: of its axis."""

    heading: str
    label: str


def is_difference(quantity: str) -> bool:
    return quantity.startswith(("difference", "shortfall"))


def measured_by(row: Row, quantity: str) -> Metric:
    """The metric that gives a quantity its unit. For a difference that is the row's objective."""
    name = row.get("difference_in", "sum_rate") if is_difference(quantity) else quantity
    return metric_of(row, name)


def difference_unit(row: Row, quantity: str = "difference") -> str:
    """What a difference of this row is shown in."""
    metric = measured_by(row, quantity)
    if metric is BUILT_IN["sum_log_throughput"]:
        return "% of the geometric mean" if _users_in_logs(row) else "sum log throughput"
    return {"%": "% points", "": _heading(metric)}.get(metric.unit, metric.unit)


def _users_in_logs(row: Row) -> int | None:
    """K, if the row's differences are in a sum of K logarithms. The first release kept no K."""
    is_in_logs = measured_by(row, "difference") is BUILT_IN["sum_log_throughput"]
    return row.get("system", {}).get("users") if is_in_logs else None


def wording(row: Row, quantity: str) -> Wording:
    if quantity == "shortfall":
        return Wording("vs best", "Difference from the best")
    if quantity == "difference":
        return Wording("difference", "Paired difference")
    statistic, _, scoring = quantity.partition("_")
    model = SCORING_LABELS.get(scoring, scoring)
    if statistic == "difference":
        return Wording(f"difference by {scoring}", f"Difference by {model}")
    if statistic == "excess":
        return Wording(f"{scoring} excess (%)", f"Overstatement by {model} (%)")
    metric = metric_of(row, quantity)
    heading, unit = _heading(metric), f" ({metric.unit})" if metric.unit else ""
    label = metric.label or capitalised(heading)
    # These stand beside a column that gives their unit, or are named after it.
    of_spread = quantity in _SPREAD and metric is BUILT_IN[quantity]
    brief = of_spread or quantity.startswith("sum_rate_") or heading == metric.unit
    return Wording(heading if brief else heading + unit, label + unit)


def capitalised(text: str) -> str:
    """Unless its first word has a capital already, as eMBB does."""
    return text[0].upper() + text[1:] if text.split()[0].islower() else text


def _heading(metric: Metric) -> str:
    return metric.heading or metric.label or metric.name.replace("_", " ")


def own_metrics(rows: Iterable[Row]) -> list[str]:
    """The names of the metrics that the rows describe, because they are not built in."""
    return list(dict.fromkeys(name for row in rows for name in row.get("metrics", {})))


def own_metrics_shown(rows: Sequence[Row]) -> list[str]:
    return [name for name in own_metrics(rows) if is_shown_unasked(rows, name)]


def quantities(own: Iterable[str] = (), scorings: Iterable[str] = ()) -> list[str]:
    """All that can be shown, in the order of a table, with these further metrics and scorings."""
    rescored = [
        f"{statistic}_{scoring}"
        for scoring in dict.fromkeys((*SCORING_LABELS, *scorings))
        for statistic in ("sum_rate", "excess", "difference")
    ]
    metrics = [name for name in (*BUILT_IN, *own) if name not in _LAST]
    return list(dict.fromkeys([*metrics, "difference", "shortfall", *rescored, *_LAST]))


def quantities_in(rows: Sequence[Row]) -> list[str]:
    prefix = "mean_sum_rate_"
    scorings = [key.removeprefix(prefix) for row in rows for key in row if key.startswith(prefix)]
    return quantities([*own_metrics(rows), *map(headline, rows)], scorings)


def require_quantities(asked: Iterable[str], known: Sequence[str]) -> None:
    for name in asked:
        require_choice("plot.figures", name, known)


def kind_of_run(row: Row) -> str:
    return next((kind for kind, shown in _SHOWN.items() if has_built_in(row, shown[0])), "plain")


def is_shown_unasked(rows: Sequence[Row], quantity: str) -> bool:
    """A table shows the metrics that suit its runs, and all that the user has added."""
    described = [row for row in rows if quantity in row.get("metrics", {})]
    if described or quantity not in BUILT_IN or quantity in _MEASURED:
        hidden = described and not metric_of(described[0], quantity).shown_unasked
        return not hidden or quantity in map(headline, rows)
    if quantity == "user_energy" and any(row.get("sets_powers") for row in rows):
        return True
    return any(quantity in (headline(row), *_SHOWN[kind_of_run(row)]) for row in rows)


def headline(row: Row) -> str:
    """The metric to show first: the objective. Under fairness alone it is the sum rate."""
    objective = row.get("objective", "sum_rate")
    is_fairness = objective == "sum_log_throughput" and has_built_in(row, objective)
    return "sum_rate" if is_fairness and kind_of_run(row) == "plain" else objective


def is_default(figures: Sequence[str]) -> bool:
    return tuple(figures) == _DEFAULT_FIGURES


def wanted(rows: Sequence[Row], figures: Sequence[str]) -> Sequence[str]:
    """`plot.figures`. Its default stands for the headline, the user's metrics and the shortfall.

    A metric that only the classes of a mix have stands for theirs, such as `video_late_share`.
    """

    def in_these_rows(figure: str) -> list[str]:
        of_classes = [name for name in own_metrics(rows) if name.endswith(f"_{figure}")]
        is_absent = figure in BUILT_IN and not any(f"mean_{figure}" in row for row in rows)
        return of_classes if is_absent and of_classes else [figure]

    if not is_default(figures):
        return [name for figure in figures for name in in_these_rows(figure)]
    return list(dict.fromkeys([*map(headline, rows), *own_metrics_shown(rows), "shortfall"]))


def as_shown(row: Row) -> Row:
    """The row with its shares, and the differences in them, as percentages.

    A difference d in a sum of K logarithms is 100 (exp(d / K) - 1) percent of the geometric mean.
    """
    shown = row | {
        key: row[key] * measured_by(row, quantity).shown_scale
        for quantity in quantities(own_metrics([row]))
        for key in (f"mean_{quantity}", interval_key(quantity), *end_keys(quantity))
        if isinstance(row.get(key), float)
    }
    users = _users_in_logs(row)
    for quantity in ("difference", "shortfall"):
        if users and f"mean_{quantity}" in row:
            ratio, half_width = math.exp(row[f"mean_{quantity}"] / users), row[f"{quantity}_ci95"]
            shown[f"mean_{quantity}"] = 100 * (ratio - 1)
            shown[interval_key(quantity)] = half_width and 100 * ratio * half_width / users
    return shown
