"""How a result row says what its metrics are, so that a report needs none of the user's code."""

from collections.abc import Iterable, Mapping
from typing import Any

from mmlearn.cell.metrics import packets, rates
from mmlearn.cell.metrics.base import Metric

# Ours need no description, since a reader of any release has them. This is their order in a table.
BUILT_IN = {
    metric.name: metric
    for metric in (
        packets.LateShare(),
        packets.SatisfiedShare(),
        *packets.WITHOUT_A_BUDGET,
        rates.Goodput(),
        rates.BlockErrorRate(),
        rates.ScoredSumRate(),
        *rates.SHARES,
        rates.MeasuredSINR(),
        rates.BitErrorRate(),
        rates.EnergyEfficiency(),
        rates.UserEnergy(),
        rates.Scheduled(),
        rates.Served(),
    )
}


def descriptions(metrics: Iterable[Metric]) -> dict[str, Any]:
    """The entry `metrics` of a row, or nothing if all of these read as built-in ones do."""
    described = {metric.name: _words(metric) for metric in metrics if not _is_ours(metric)}
    return {"metrics": described} if described else {}


def _is_ours(metric: Metric) -> bool:
    """A user's metric may have the name of one of ours that its scenario lacks."""
    ours = BUILT_IN.get(metric.name)
    if ours is None:
        return isinstance(metric, rates.RescoredSumRate)
    # What a user's scoring or fairness gives can stand only for one of ours of its own kind.
    if type(metric) is rates.BlockMean:
        return isinstance(ours, rates.BlockMean)
    if isinstance(metric, rates.FairnessFigure):
        return ours in rates.SHARES
    return _words(metric) == _words(ours)


def _words(metric: Metric) -> dict[str, Any]:
    return {
        "label": str(metric.label),
        "heading": str(metric.heading),
        "unit": str(metric.unit),
        "shown_scale": float(metric.shown_scale),
        "lower_is_better": metric.lower_is_better,
        "shown_unasked": bool(metric.shown_unasked),
    }


def has_built_in(row: Mapping[str, Any], name: str) -> bool:
    """Whether the row holds our metric of this name, and not a user's."""
    return name in BUILT_IN and f"mean_{name}" in row and name not in row.get("metrics", {})


class _Described(Metric):
    """A metric as a row describes it. It can be shown, but not worked out."""

    def __init__(self, name: str, description: Mapping[str, Any]) -> None:
        self.name = name
        self.label = description.get("label", "")
        self.heading = description.get("heading", "")
        self.unit = description.get("unit", "")
        self.shown_scale = description.get("shown_scale", 1)
        self.lower_is_better = description.get("lower_is_better", False)
        self.shown_unasked = description.get("shown_unasked", True)


def metric_of(row: Mapping[str, Any], name: str) -> Metric:
    """What the row, or this release, knows of the metric of this name."""
    if name in BUILT_IN and name not in row.get("metrics", {}):
        return BUILT_IN[name]
    if name.startswith("sum_rate_"):
        return rates.RescoredSumRate(name.removeprefix("sum_rate_"))
    return _Described(name, row.get("metrics", {}).get(name, {}))
