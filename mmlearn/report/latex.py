"""Result rows as a LaTeX table."""

import re
import textwrap
from collections.abc import Sequence

from mmlearn.evaluation.statistics import Row
from mmlearn.report.figures import (
    capitalised,
    headline,
    is_default,
    is_difference,
    own_metrics_shown,
)
from mmlearn.report.styles import AXIS_LABELS, label_of, name_shown
from mmlearn.report.table import (
    constrained,
    feasible_column,
    figure_columns,
    footer,
    is_leader,
    label_columns,
    references_of,
    seeds_column,
)

_ESCAPES = {
    **{sign: "\\" + sign for sign in "&%$#_{}"},
    # At the start of a line, these would be read as options of the line break before it.
    **{sign: f"{{{sign}}}" for sign in "[*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "`": r"\textasciigrave{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r'\texttt{"}',
}
# The most in a line of a heading, which is about as wide as a mean with its interval.
_LETTERS = 18


def escaped(text: str) -> str:
    text = " ".join(text.split()).translate(str.maketrans(_ESCAPES))
    # Two hyphens would become a dash.
    return re.sub("-(?=-)", "-{}", text)


def latex_table(rows: Sequence[Row], requested: Sequence[str] = (), only: bool = False) -> str:
    """A booktabs `tabular` of the objective, the paired differences and the `requested` metrics.

    Unless some are requested, it has the user's own. only: it has the requested ones alone.
    """
    objectives = [row.get("objective", "sum_rate") for row in rows]
    leaders = [is_leader(row) for row in rows]
    labels = label_columns(rows) | {"scheduler": [label_of(row) for row in rows]}
    columns = [
        [escaped(AXIS_LABELS.get(heading, heading if "." in heading else heading.capitalize()))]
        + [escaped(cell) for cell in cells]
        for heading, cells in (labels | seeds_column(rows) | feasible_column(rows)).items()
    ]
    found = figure_columns(rows, requested)
    for figure in requested if only else _usual_figures(rows, list(found), requested):
        if figure in found:
            heading, cells = found[figure]
            # A heading that the user wrote, or that starts with a class's name, stays as it is.
            is_verbatim = any(row.get("metrics", {}).get(figure, {}).get("heading") for row in rows)
            if is_difference(figure):
                heading, is_verbatim = _with_the_reference_s_label(heading, rows), True
            marks = [
                leads and figure == own for leads, own in zip(leaders, objectives, strict=True)
            ]
            heading = heading if is_verbatim else capitalised(heading)
            columns.append([_heading(heading), *map(_number, cells, marks)])
    head, *body = (" & ".join(line) + r" \\" for line in zip(*columns, strict=True))
    for place in range(len(rows) - 1, 0, -1):
        # A rule parts the points of a sweep, each of which has leaders of its own.
        here, above = (
            (row.get("variant"), row.get("point")) for row in rows[place - 1 : place + 1]
        )
        if here != above and any(leaders):
            body.insert(place, r"\midrule")
    lines = [
        rf"% Needs \usepackage{{booktabs}}. {footer(rows)}",
        "% Bold: the best scheduler, and those within their paired interval of it. Never a bound.",
        rf"\begin{{tabular}}{{{'l' * len(labels)}{'r' * (len(columns) - len(labels))}}}",
        *(r"\toprule", head, r"\midrule", *body, r"\bottomrule", r"\end{tabular}"),
    ]
    return "\n".join(lines) + "\n"


def _usual_figures(rows: Sequence[Row], found: list[str], requested: Sequence[str]) -> list[str]:
    objectives = [
        name for row in rows for name in (headline(row), row.get("objective", "sum_rate"))
    ]
    chosen = own_metrics_shown(rows) if is_default(requested) or not requested else requested
    kept = {*objectives, *constrained(rows), *chosen}
    return [figure for figure in found if figure in kept or is_difference(figure)]


def _with_the_reference_s_label(heading: str, rows: Sequence[Row]) -> str:
    """The heading "vs mlwdf" becomes "vs M-LWDF", as that row is called."""
    for name in references_of(rows):
        heading = f"{heading} ".replace(f"vs {name} ", f"vs {name_shown(name)} ").rstrip()
    return heading


def _heading(text: str) -> str:
    """The unit goes on a line of its own, and long lines break, to keep the column narrow."""
    name, bracket, unit = text.partition(" (")
    parts = [name, f"({unit}"] if bracket else [name]
    wrapper = textwrap.TextWrapper(_LETTERS, break_long_words=False, break_on_hyphens=False)
    lines = [escaped(line) for part in parts for line in wrapper.wrap(part)]
    stacked = r"\\".join(lines)
    return rf"\shortstack[r]{{{stacked}}}" if len(lines) > 1 else stacked


def _number(cell: str, bold: bool) -> str:
    if cell in ("", "best"):
        return cell
    number = cell.replace("±", r"\pm").replace(" [", r"\;[")
    return rf"{{\boldmath${number}$}}" if bold else f"${number}$"
