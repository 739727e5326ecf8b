"""Result rows as a LaTeX table."""

import re
from collections.abc import Sequence

from mmlearn.evaluation.statistics import Row
from mmlearn.report.figures import (
    capitalised,
    headline,
    is_default,
    is_difference,
    own_metrics_shown,
)
from mmlearn.report.styles import AXIS_LABELS, label_of
from mmlearn.report.table import (
    constrained,
    feasible_column,
    figure_columns,
    footer,
    is_leader,
    label_columns,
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
            is_verbatim |= heading.startswith("vs ")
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


def _heading(text: str) -> str:
    """The unit goes on a second line, to keep the column narrow."""
    text = escaped(text)
    name, bracket, unit = text.partition(" (")
    return rf"\shortstack[r]{{{name}\\({unit}}}" if bracket else text


def _number(cell: str, bold: bool) -> str:
    if cell in ("", "best"):
        return cell
    number = cell.replace("±", r"\pm").replace(" [", r"\;[")
    return rf"{{\boldmath${number}$}}" if bold else f"${number}$"
