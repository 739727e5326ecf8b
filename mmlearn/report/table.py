"""Result rows as a table: its columns as text, and their layout for a terminal or a notebook.

A row of an earlier release may lack some columns.
"""

import html
import math
import textwrap
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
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
_WIDTH = 100
# The labels leave room for at least one column of numbers.
_LABELS_WIDTH = 64


def format_mean(mean: float, interval: float | None, sign: str = "") -> str:
    """Two decimals, or as many as it takes to show the interval."""
    decimals = _decimals(interval)
    text = f"{mean:{sign}z.{decimals}f}"
    return text if interval is None else f"{text} ± {interval:.{decimals}f}"


def format_figure(row: Row, figure: str, sign: str = "") -> str:
    """A figure of a row with its interval, whose two ends are given if it is not symmetric."""
    mean = row[f"mean_{figure}"]
    if end_keys(figure)[0] not in row:
        return format_mean(mean, row[interval_key(figure)], sign)
    low, high = interval_ends(row, figure)
    decimals = _decimals((high - low) / 4)
    return f"{mean:z.{decimals}f} [{low:z.{decimals}f}, {high:z.{decimals}f}]"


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
    return {f: (heading, [figure_cell(row, f) for row in rows]) for f, heading in headings.items()}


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


def figure_cell(row: Row, figure: str) -> str:
    if figure == "shortfall" and row.get("best") == row["scheduler"]:
        return "best"
    if f"mean_{figure}" not in row:
        return ""
    return format_figure(row, figure, "+" if is_difference(figure) else "")


def grouped(rows: Iterable[Row], by: Callable[[Row], Hashable]) -> list[list[Row]]:
    """The rows for which `by` is the same, in the order in which each group first appears."""
    groups: dict[Hashable, list[Row]] = {}
    for row in rows:
        groups.setdefault(by(row), []).append(row)
    return list(groups.values())


def format_table(rows: Sequence[Row], requested: Sequence[str] = ()) -> str:
    """Each mean comes with its 95% interval. requested: figures to add to the usual ones.

    Rows with another objective get a table of their own, since they have other columns.
    """
    return "\n\n".join(_one_table(own, requested) for own in grouped(rows, headline))


def _one_table(rows: Sequence[Row], requested: Sequence[str]) -> str:
    """Columns that do not fit go on in a further block.

    Lines below give the parameters, and each column but the objective's that never differs.
    """
    labels, values = label_columns(rows), value_columns(rows, requested)
    objectives = {name for row in rows for name in (headline(row), row.get("objective"))}
    kept = [h for name, (h, _) in figure_columns(rows, requested).items() if name in objectives]
    same = {
        heading: cells[0]
        for heading, cells in (labels | values).items()
        if len(cells) > 1 and len(set(cells)) == 1 and heading not in kept
    }
    labels, values = ({h: c for h, c in part.items() if h not in same} for part in (labels, values))
    below = list(_shorten(labels))
    if same:
        below.append("In every row: " + "; ".join(f"{h} = {cell}" for h, cell in same.items()))
    below += _parameters(rows)
    blocks: list[Columns] = [{}]
    for heading, cells in values.items():
        if blocks[-1] and _width(labels | blocks[-1] | {heading: cells}) > _WIDTH:
            blocks.append({})
        blocks[-1][heading] = cells
    wrapped = [
        textwrap.fill(line, _WIDTH, subsequent_indent="    ", break_on_hyphens=False)
        for line in below
    ]
    parts = [*(text_block(labels, block) for block in blocks), "\n".join(wrapped)]
    return "\n\n".join(filter(None, parts))


def html_table(rows: Sequence[Row]) -> str:
    """The leaders are in bold."""
    columns = label_columns(rows) | value_columns(rows)
    lines = ["<tr>" + "".join(f"<th>{html.escape(heading)}</th>" for heading in columns) + "</tr>"]
    for row, *cells in zip(rows, *columns.values(), strict=True):
        start = '<tr style="font-weight: bold">' if is_leader(row) else "<tr>"
        lines.append(start + "".join(f"<td>{html.escape(cell)}</td>" for cell in cells) + "</tr>")
    return "\n".join(["<table>", *lines, "</table>"])


def _width(columns: Columns) -> int:
    return sum(2 + max(map(len, [heading, *cells])) for heading, cells in columns.items()) - 2


def text_block(labels: Columns, values: Columns) -> str:
    """Aligned columns of text, with the labels on the left."""
    padded = []
    for heading, cells in (labels | values).items():
        align = "<" if heading in (*labels, "backend") else ">"
        width = _width({heading: cells})
        padded.append([f"{cell:{align}{width}}" for cell in (heading, *cells)])
    return "\n".join("  ".join(line).rstrip() for line in zip(*padded, strict=True))


def _shorten(labels: Columns) -> Iterator[str]:
    """Put numbers in place of the widest labels until they fit, and say what each stands for."""
    for heading in sorted(labels, key=lambda heading: -max(map(len, labels[heading]))):
        if _width(labels) > _LABELS_WIDTH:
            marks = {text: f"({n})" for n, text in enumerate(dict.fromkeys(labels[heading]), 1)}
            labels[heading] = [marks[text] for text in labels[heading]]
            yield from (f"{heading} {mark}: {text}" for text, mark in marks.items())


def _parameters(rows: Sequence[Row]) -> list[str]:
    """A line for each scheduler. Those that differ from point to point are left to the files."""
    lines, differing = [], []
    for own in grouped(rows, lambda row: row["scheduler"]):
        name, first = str(own[0]["scheduler"]), own[0]["parameters"]
        if any(row["parameters"] != first for row in own[1:]):
            differing.append(name)
        elif first:
            lines.append(f"  {name}: " + " ".join(f"{k}={format_value(first[k])}" for k in first))
    if differing:
        lines.append(f"  {', '.join(differing)}: by point, in results.csv")
    return ["Parameters:", *lines] if lines else []
