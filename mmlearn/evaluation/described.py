"""How a result row says what its metrics are, so that a report needs none of the user's code."""

from collections.abc import Iterable, Mapping
from typing import Any

from mmlearn.cell.metrics import packets, rates, shares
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
        *shares.SHARES,
        rates.MeasuredSINR(),
        rates.BitErrorRate(),
        rates.EnergyEfficiency(),
        rates.Scheduled(),
        rates.Served(),
    )
}


def descriptions(metrics: Iterable[Metric]) -> dict[str, Any]:
    """The entry `metrics` of a row, or nothing if all of these are built in."""
    described = {
        metric.name: {
            **{key: str(getattr(metric, key)) for key in ("label", "heading", "unit")},
            "shown_scale": float(metric.shown_scale),
            "lower_is_better": metric.lower_is_better,
            "shown_unasked": bool(metric.shown_unasked),
        }
        for metric in metrics
        if metric.name not in BUILT_IN and not isinstance(metric, rates.RescoredSumRate)
    }
    return {"metrics": described} if described else {}


class _Described(Metric):
    """A metric as a row describes it. It can be shown, but not worked out."""

    def __init__(self, name: str, description: Mapping[str, Any]) -> None:
        vars(self).update(description, name=name)


def metric_of(row: Mapping[str, Any], name: str) -> Metric:
    """What the row, or this release, knows of the metric of this name."""
    if name in BUILT_IN:
        return BUILT_IN[name]
    if name.startswith("sum_rate_"):
        return rates.RescoredSumRate(name.removeprefix("sum_rate_"))
    return _Described(name, row.get("metrics", {}).get(name, {}))
