"""Result rows as a table for the terminal."""

import math
from collections.abc import Sequence
from typing import Any

from mmlearn.evaluation.statistics import Row, interval_key

SCORING_LABELS = {"aqnm": "AQNM", "bussgang": "the real quantiser", "symbols": "simulated symbols"}


def _rescored(scoring: str) -> dict[str, tuple[str, str]]:
    """The figures that a model in `also_score` adds."""
    label = SCORING_LABELS.get(scoring, scoring)
    return {
        f"sum_rate_{scoring}": (f"by {scoring}", f"Sum rate by {label} (bit/s/Hz)"),
        f"excess_{scoring}": (f"{scoring} excess (%)", f"Overstatement by {label} (%)"),
        f"difference_{scoring}": (f"difference by {scoring}", f"Difference by {label}"),
    }


# Each per-drop figure: its column heading, and its axis label.
FIGURES = {
    "sum_rate": ("sum rate (bit/s/Hz)", "Sum rate (bit/s/Hz)"),
    "jain_index": ("Jain's index", "Jain's index"),
    "rate_p5": ("5th percentile", "5th-percentile throughput (bit/s/Hz)"),
    "sum_log_throughput": ("sum of logs", "Sum of ln throughputs"),
    "geometric_throughput": ("geometric mean", "Geometric-mean throughput (bit/s/Hz)"),
    "sinr_db": ("SINR (dB)", "Measured SINR (dB)"),
    "bit_error_rate": ("bit error rate", "Bit error rate"),
    "energy_efficiency": ("Mbit/J", "Energy efficiency (Mbit/J)"),
    "difference": ("difference", "Paired difference"),
    "shortfall": ("vs best", "Difference from the best"),
    **{name: text for scoring in SCORING_LABELS for name, text in _rescored(scoring).items()},
    "scheduled": ("users", "Users scheduled"),
    "served": ("served", "Users served"),
}
_ONLY_ON_REQUEST = ("energy_efficiency",)


def is_difference(figure: str) -> bool:
    return figure.startswith(("difference", "shortfall"))


def format_mean(mean: float, interval: float | None, sign: str = "") -> str:
    """Two decimals, or as many as it takes to show the interval."""
    decimals = min(6, max(2, -math.floor(math.log10(interval)))) if interval else 2
    text = f"{mean:{sign}.{decimals}f}"
    return text if interval is None else f"{text} ± {interval:.{decimals}f}"


def format_value(value: Any) -> str:
    if isinstance(value, list):
        return "|".join(map(format_value, value))
    if isinstance(value, bool):
        return str(value).lower()
    return f"{value:g}" if isinstance(value, float) else str(value)


def format_table(rows: Sequence[Row], requested: Sequence[str] = ()) -> str:
    """Each mean comes with its 95% interval. requested: figures to add to the usual ones.

    A row from an earlier release leaves the cells empty that it has nothing for.
    """
    columns = {}
    if any(row.get("variant") for row in rows):
        columns["variant"] = [(row.get("variant") or "").removesuffix(" / ") for row in rows]
    for key in dict.fromkeys(key for row in rows for key in row.get("point", {})):
        columns[key] = [format_value(row.get("point", {}).get(key, "")) for row in rows]
    columns["scheduler"] = [row["scheduler"] for row in rows]
    references = {row["reference"] for row in rows if "mean_difference" in row}
    if len(references) > 1:
        columns["reference"] = [row.get("reference") or "" for row in rows]
    text_columns = {*columns, "backend", "parameters"}
    for figure, heading in _headings(rows, references, requested).items():
        columns[heading] = [_cell(row, figure) for row in rows]
    for key, heading in (("ms_per_drop", "ms/drop"), ("ms_alone", "ms alone")):
        if any(key in row for row in rows):
            columns[heading] = [f"{row[key]:.3f}" if key in row else "" for row in rows]
    if any("backend" in row for row in rows):
        columns["backend"] = [row.get("backend", "") for row in rows]
    columns["parameters"] = [
        " ".join(f"{name}={format_value(value)}" for name, value in row["parameters"].items())
        for row in rows
    ]
    padded = []
    for heading, cells in columns.items():
        width = max(map(len, [heading, *cells]))
        align = "<" if heading in text_columns else ">"
        padded.append([f"{cell:{align}{width}}" for cell in (heading, *cells)])
    return "\n".join("  ".join(line).rstrip() for line in zip(*padded, strict=True))


def _headings(
    rows: Sequence[Row], references: set[str], requested: Sequence[str]
) -> dict[str, str]:
    keys = dict.fromkeys(key for row in rows for key in row)
    known = dict(FIGURES)
    for key in keys:
        if key.startswith("mean_sum_rate_"):
            known |= _rescored(key.removeprefix("mean_sum_rate_"))
    headings = {
        figure: heading
        for figure, (heading, _) in known.items()
        if f"mean_{figure}" in keys and (figure in requested or figure not in _ONLY_ON_REQUEST)
    }
    against = f"vs {next(iter(references))}" if len(references) == 1 else "vs reference"
    objectives = {row["difference_in"] for row in rows if "difference_in" in row}
    prefix = "sum of logs " if objectives == {"sum_log_throughput"} else ""
    return {
        figure: prefix + heading.replace("difference", against)
        if is_difference(figure)
        else heading
        for figure, heading in headings.items()
    }


def _cell(row: Row, figure: str) -> str:
    if figure == "shortfall" and row.get("best") == row["scheduler"]:
        return "best"
    if f"mean_{figure}" not in row:
        return ""
    sign = "+" if is_difference(figure) else ""
    return format_mean(row[f"mean_{figure}"], row[interval_key(figure)], sign)
