"""The per-drop figures of a result row: their names and units, and the runs that they suit."""

from collections.abc import Sequence
from typing import NamedTuple

from mmlearn.evaluation.statistics import Row, interval_key

SCORING_LABELS = {"aqnm": "AQNM", "bussgang": "the real quantiser", "symbols": "simulated symbols"}
# What `plot.figures` is in conf/evaluate.yaml.
_DEFAULT_FIGURES = ("sum_rate", "shortfall")
# A row's kind of run is the first of these whose figure it has. With none of them it is "plain".
_RUNS = {"frames": "late_share", "files": "perceived_mbps", "link": "block_error_rate"}
_PLAIN = ("plain",)
_QUEUED = ("frames", "files")


class Quantity(NamedTuple):
    """heading: of its column. label: of its axis. suits: the runs whose table shows it unasked.

    unit: of a difference in it. scale: from what a row holds to what is shown.
    """

    heading: str
    label: str
    suits: tuple[str, ...] = (*_PLAIN, *_RUNS)
    unit: str = "bit/s/Hz"
    scale: float = 1
    lower_is_better: bool = False


def _share(name: str, label: str, suits: tuple[str, ...], lower_is_better: bool) -> Quantity:
    return Quantity(f"{name} (%)", f"{label} (%)", suits, "% points", 100, lower_is_better)


def _delay(percentile: int) -> Quantity:
    label = f"{percentile}th-percentile delay (ms)"
    return Quantity(f"delay p{percentile} (ms)", label, _QUEUED, "ms", lower_is_better=True)


def rescored(scoring: str) -> dict[str, Quantity]:
    """The figures that a model in `also_score` adds."""
    label = SCORING_LABELS.get(scoring, scoring)
    return {
        f"sum_rate_{scoring}": Quantity(f"by {scoring}", f"Sum rate by {label} (bit/s/Hz)"),
        f"excess_{scoring}": Quantity(f"{scoring} excess (%)", f"Overstatement by {label} (%)"),
        f"difference_{scoring}": Quantity(f"difference by {scoring}", f"Difference by {label}"),
    }


# In the order of the table's columns.
FIGURES = {
    "late_share": _share("late", "Late frames", ("frames",), True),
    "satisfied_share": _share("satisfied", "Satisfied users", ("frames",), False),
    "perceived_mbps": Quantity(
        "perceived (Mbit/s)", "Perceived throughput (Mbit/s)", ("files",), "Mbit/s"
    ),
    **{f"delay_p{percentile}_ms": _delay(percentile) for percentile in (50, 95, 99)},
    "queue_growth": _share("left queued", "Offered bits left queued", (), True),
    "goodput": Quantity("goodput (bit/s/Hz)", "Goodput (bit/s/Hz)", tuple(_RUNS)),
    "block_error_rate": _share("block errors", "Block errors", ("link", "frames"), True),
    "sum_rate": Quantity("sum rate (bit/s/Hz)", "Sum rate (bit/s/Hz)", _PLAIN),
    "jain_index": Quantity("Jain's index", "Jain's index", _PLAIN),
    "rate_p5": Quantity(
        "5th percentile", "5th-percentile throughput (bit/s/Hz)", ("plain", "link")
    ),
    "sum_log_throughput": Quantity("sum of logs", "Sum of ln throughputs", _PLAIN, "sum of ln"),
    "geometric_throughput": Quantity(
        "geometric mean", "Geometric-mean throughput (bit/s/Hz)", ("plain", "link")
    ),
    "sinr_db": Quantity("SINR (dB)", "Measured SINR (dB)"),
    "bit_error_rate": Quantity("bit error rate", "Bit error rate"),
    "energy_efficiency": Quantity("Mbit/J", "Energy efficiency (Mbit/J)", ()),
    "difference": Quantity("difference", "Paired difference"),
    "shortfall": Quantity("vs best", "Difference from the best"),
    **{name: each for scoring in SCORING_LABELS for name, each in rescored(scoring).items()},
    "scheduled": Quantity("users", "Users scheduled", _PLAIN),
    "served": Quantity("served", "Users served", _PLAIN),
}


def is_difference(figure: str) -> bool:
    return figure.startswith(("difference", "shortfall"))


def quantity_of(row: Row, figure: str) -> Quantity:
    """What a figure measures. A difference measures the row's objective."""
    name = row.get("difference_in", "sum_rate") if is_difference(figure) else figure
    return FIGURES.get(name, Quantity(name, name, unit=name))


def kind_of_run(row: Row) -> str:
    return next((kind for kind, figure in _RUNS.items() if f"mean_{figure}" in row), "plain")


def headline(row: Row) -> str:
    """The figure to show first: the objective, where there is a link or traffic."""
    return "sum_rate" if kind_of_run(row) == "plain" else row["objective"]


def wanted(rows: Sequence[Row], figures: Sequence[str]) -> Sequence[str]:
    """`plot.figures`, whose default stands for the rows' headline and the gap to the best."""
    if tuple(figures) != _DEFAULT_FIGURES:
        return figures
    return [*dict.fromkeys(map(headline, rows)), "shortfall"]


def as_shown(row: Row) -> Row:
    """The row with its shares, and the differences in them, as percentages."""
    return row | {
        key: row[key] * quantity_of(row, figure).scale
        for figure in FIGURES
        for key in (f"mean_{figure}", interval_key(figure))
        if isinstance(row.get(key), float)
    }
