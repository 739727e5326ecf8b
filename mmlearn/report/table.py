"""Result rows as a table for the terminal."""

import math
from collections.abc import Sequence
from typing import Any

from mmlearn.evaluation.statistics import Row, interval_key
from mmlearn.report.figures import (
    FIGURES,
    as_shown,
    headline,
    is_difference,
    kind_of_run,
    quantity_of,
    rescored,
    wanted,
)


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
    rows, columns = [as_shown(row) for row in rows], {}
    if any(row.get("variant") for row in rows):
        columns["variant"] = [(row.get("variant") or "").removesuffix(" / ") for row in rows]
    for key in dict.fromkeys(key for row in rows for key in row.get("point", {})):
        columns[key] = [format_value(row.get("point", {}).get(key, "")) for row in rows]
    columns["scheduler"] = [row["scheduler"] for row in rows]
    references = {row["reference"] for row in rows if "mean_difference" in row}
    if len(references) > 1:
        columns["reference"] = [row.get("reference") or "" for row in rows]
    if len({headline(row) for row in rows}) > 1:
        columns["differences in"] = [quantity_of(row, "difference").unit for row in rows]
    text_columns = {*columns, "backend", "parameters"}
    for figure, heading in _headings(rows, references, wanted(rows, requested)).items():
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
    known = {headline(row): quantity_of(row, headline(row)) for row in rows} | FIGURES
    for key in keys:
        if key.startswith("mean_sum_rate_"):
            known |= rescored(key.removeprefix("mean_sum_rate_"))
    kinds, asked = set(map(kind_of_run, rows)), {*requested, *map(headline, rows)}
    against = f"vs {next(iter(references))}" if len(references) == 1 else "vs reference"
    paired = _paired_heading(rows)
    return {
        figure: paired.format(quantity.heading.replace("difference", against))
        if is_difference(figure)
        else quantity.heading
        for figure, quantity in known.items()
        if f"mean_{figure}" in keys and (figure in asked or kinds.intersection(quantity.suits))
    }


def _paired_heading(rows: Sequence[Row]) -> str:
    """What goes around the heading of a difference, to say what it is a difference in."""
    objectives = {row["difference_in"]: row for row in rows if "difference_in" in row}
    if len(objectives) != 1 or "sum_rate" in objectives:
        return "{}"
    ((objective, row),) = objectives.items()
    if objective == "sum_log_throughput":
        return "sum of logs {}"
    return f"{{}} ({quantity_of(row, objective).unit})"


def _cell(row: Row, figure: str) -> str:
    if figure == "shortfall" and row.get("best") == row["scheduler"]:
        return "best"
    if f"mean_{figure}" not in row:
        return ""
    sign = "+" if is_difference(figure) else ""
    return format_mean(row[f"mean_{figure}"], row[interval_key(figure)], sign)
