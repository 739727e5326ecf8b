"""The columns of a table of result rows, as text. A row of an earlier release may lack some."""

import math
from collections.abc import Sequence
from typing import Any

from mmlearn.evaluation.statistics import Row, end_keys, interval_ends, interval_key
from mmlearn.report.figures import (
    as_shown,
    difference_unit,
    headline,
    is_difference,
    is_shown_unasked,
    quantities_in,
    wanted,
    wording,
)

# The cells under each heading.
Columns = dict[str, list[str]]


def format_mean(mean: float, interval: float | None, sign: str = "") -> str:
    """Two decimals, or as many as it takes to show the interval."""
    decimals = _decimals(interval)
    text = f"{mean:{sign}.{decimals}f}"
    return text if interval is None else f"{text} ± {interval:.{decimals}f}"


def format_figure(row: Row, figure: str, sign: str = "") -> str:
    """A figure of a row with its interval, whose two ends are given if it is not symmetric."""
    mean = row[f"mean_{figure}"]
    if end_keys(figure)[0] not in row:
        return format_mean(mean, row[interval_key(figure)], sign)
    low, high = interval_ends(row, figure)
    decimals = _decimals((high - low) / 4)
    return f"{mean:.{decimals}f} [{low:.{decimals}f}, {high:.{decimals}f}]"


def _decimals(interval: float | None) -> int:
    return min(6, max(2, -math.floor(math.log10(interval)))) if interval else 2


def format_value(value: Any) -> str:
    if isinstance(value, list):
        return "|".join(map(format_value, value))
    if isinstance(value, bool):
        return str(value).lower()
    return f"{value:g}" if isinstance(value, float) else str(value)


def label_columns(rows: Sequence[Row]) -> Columns:
    """What tells the rows apart."""
    columns = {}
    if any(row.get("variant") for row in rows):
        columns["variant"] = [(row.get("variant") or "").removesuffix(" / ") for row in rows]
    for key in dict.fromkeys(key for row in rows for key in row.get("point", {})):
        columns[key] = [format_value(row.get("point", {}).get(key, "")) for row in rows]
    columns["scheduler"] = [str(row["scheduler"]) for row in rows]
    if len(references_of(rows)) > 1:
        columns["reference"] = [row.get("reference") or "" for row in rows]
    if len({headline(row) for row in rows}) > 1:
        columns["differences in"] = [difference_unit(row) for row in rows]
    return columns


def seeds_column(rows: Sequence[Row]) -> Columns:
    cells = [str(row.get("seeds", "")) for row in rows]
    return {"seeds": cells} if any(cells) else {}


def constrained(rows: Sequence[Row]) -> list[str]:
    """The metrics that have a limit, which a table always shows."""
    return list(dict.fromkeys(name for row in rows for name in row.get("constraints", ())))


def feasible_column(rows: Sequence[Row]) -> Columns:
    """Whether each row meets the constraints, if there are any."""
    cells = [{True: "yes", False: "no", None: ""}[row.get("feasible")] for row in rows]
    return {"feasible": cells} if any(cells) else {}


def figure_columns(
    rows: Sequence[Row], requested: Sequence[str] = ()
) -> dict[str, tuple[str, list[str]]]:
    """The heading and the cells of each figure that suits the run, or is requested."""
    rows = [as_shown(row) for row in rows]
    requested = [*wanted(rows, requested), *constrained(rows)]
    headings = _headings(rows, references_of(rows), requested)
    return {f: (heading, [_cell(row, f) for row in rows]) for f, heading in headings.items()}


def value_columns(rows: Sequence[Row], requested: Sequence[str] = ()) -> Columns:
    """The seeds, the figures, and how fast each scheduler ran."""
    columns = seeds_column(rows) | feasible_column(rows)
    columns |= dict(figure_columns(rows, requested).values())
    for key, heading in (("ms_per_drop", "ms/drop"), ("ms_alone", "ms alone")):
        columns[heading] = [f"{row[key]:.3f}" if key in row else "" for row in rows]
    columns["backend"] = [row.get("backend", "") for row in rows]
    return {heading: cells for heading, cells in columns.items() if any(cells)}


def is_leader(row: Row) -> bool:
    """The best scheduler, or one whose paired interval reaches it.

    A bound is no scheduler, and a row that misses a constraint leads nothing.
    """
    if row.get("is_bound") or row.get("feasible") is False or "mean_shortfall" not in row:
        return False
    return bool(abs(row["mean_shortfall"]) <= (row["shortfall_ci95"] or 0))


def footer(rows: Sequence[Row]) -> str:
    """How to read the numbers."""
    given = [row.get("ci95") is not None for row in rows]
    if not any(given):
        return "Means only: these drops are too few, or too alike, for intervals."
    given += [value is not None for row in rows for key, value in row.items() if "_ci95" in key]
    where = "" if all(given) else " where the drops allow"
    seeds = ", over drops and seeds" if seeds_column(rows) else ""
    paired = any("mean_difference" in row or "mean_shortfall" in row for row in rows)
    return f"Means with 95% intervals{where}{seeds}{'; differences are paired' if paired else ''}."


def references_of(rows: Sequence[Row]) -> set[str]:
    """The schedulers that these rows' differences are taken from."""
    return {row["reference"] for row in rows if "mean_difference" in row}


def _headings(
    rows: Sequence[Row], references: set[str], requested: Sequence[str]
) -> dict[str, str]:
    against = f"vs {next(iter(references))}" if len(references) == 1 else "vs reference"
    headings: dict[str, str] = {}
    for quantity in dict.fromkeys([*map(headline, rows), *quantities_in(rows)]):
        having = [row for row in rows if f"mean_{quantity}" in row]
        if not having or not (quantity in requested or is_shown_unasked(rows, quantity)):
            continue
        heading = wording(having[0], quantity).heading
        if is_difference(quantity):
            heading = heading.replace("difference", against) + _unit_of_differences(rows)
        # A column is known by its heading, and two metrics may have the same.
        headings[quantity] = f"{heading} [{quantity}]" if heading in headings.values() else heading
    if "difference" in headings and all(row.get("best") == row.get("reference") for row in rows):
        # Where the reference is the best, the two columns would hold the same numbers.
        headings.pop("shortfall", None)
    return headings


def _unit_of_differences(rows: Sequence[Row]) -> str:
    """What follows the heading of a difference, to say what it is a difference in."""
    objectives = {row["difference_in"]: row for row in rows if "difference_in" in row}
    if len(objectives) != 1 or "sum_rate" in objectives:
        return ""
    (row,) = objectives.values()
    return f" ({difference_unit(row)})"


def _cell(row: Row, figure: str) -> str:
    if figure == "shortfall" and row.get("best") == row["scheduler"]:
        return "best"
    if f"mean_{figure}" not in row:
        return ""
    return format_figure(row, figure, "+" if is_difference(figure) else "")
