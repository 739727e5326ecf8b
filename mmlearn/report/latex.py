"""Result rows as a LaTeX table that fits a paper.

A sweep has a line for each scheduler and a column for each value, in a block for each figure. Any
other run has a column for each figure. Blocks that are too wide are cut, and stacked.
"""

import re
import textwrap
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from mmlearn.evaluation.statistics import Row
from mmlearn.report.figures import (
    as_shown,
    capitalised,
    difference_unit,
    headline,
    is_default,
    is_difference,
    measured_by,
    own_metrics_shown,
    wanted,
    wording,
)
from mmlearn.report.styles import axis_label, label_of, name_shown
from mmlearn.report.table import (
    constrained,
    figure_cell,
    figure_columns,
    footer,
    format_value,
    grouped,
    is_leader,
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
_LETTERS = 15
# In points: one column and the whole width of an IEEE paper, and the gap between two cells.
_COLUMN, _PAGE, _GAP = 252, 516, 7
# About how wide each sign is at \footnotesize. Any other counts as a digit.
_DIGIT = 4.3
_WIDTHS = dict.fromkeys(" .,[]()/fijlrt", 2.5) | dict.fromkeys("+-±mw", 6.6)


class _Cell(NamedTuple):
    code: str
    width: float = 0


class _Block(NamedTuple):
    """A line is some cells, or a title across the whole table. The first cell is its label.

    over: what stands above the headings of the values, if anything.
    """

    over: str
    headings: list[_Cell]
    lines: list[list[_Cell] | str]


def escaped(text: str) -> str:
    text = " ".join(text.split()).translate(str.maketrans(_ESCAPES))
    # Two hyphens would become a dash.
    return re.sub("-(?=-)", "-{}", text)


def latex_table(rows: Sequence[Row], requested: Sequence[str] = (), only: bool = False) -> str:
    """A booktabs `tabular` of the objective, the paired differences and the `requested` metrics.

    Unless some are requested, it has the user's own. only: it has the requested ones alone.
    """
    blocks: list[_Block] = []
    for alike in grouped(rows, lambda row: (_swept_key(row, rows), row.get("objective"))):
        figures = list(wanted(alike, requested)) if only else _usual_figures(alike, requested)
        key, shown = _swept_key(alike[0], rows), [as_shown(row) for row in alike]
        blocks += _cut(_by_value(shown, figures, key) if key else _by_figure(shown, figures))
    count = max(len(block.headings) for block in blocks) - 1
    room = "one column" if _width(blocks) <= _COLUMN else "two columns, in a table*"
    lines = [
        rf"% Needs \usepackage{{booktabs}}. At \footnotesize it takes {room}.",
        f"% {footer(rows)}",
        "% Bold: the best scheduler, and those within their paired interval of it. Never a bound.",
        *["% A dagger: it misses a constraint."] * any(r.get("feasible") is False for r in rows),
        rf"\begin{{tabular}}{{@{{}}l*{{{count}}}{{@{{\hspace{{{_GAP}pt}}}}r}}@{{}}}}",
    ]
    for block in blocks:
        lines += [r"\toprule" if block is blocks[0] else r"\midrule", *_code_of(block, count)]
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}", ""])


def _usual_figures(rows: Sequence[Row], requested: Sequence[str]) -> list[str]:
    objectives = [*map(headline, rows), *(row.get("objective", "sum_rate") for row in rows)]
    is_chosen = requested and not is_default(requested)
    chosen = wanted(rows, requested) if is_chosen else own_metrics_shown(rows)
    kept, found = {*objectives, *constrained(rows), *chosen}, figure_columns(rows, requested)
    if "difference" in found and "shortfall" not in kept and rows[0].get("point"):
        # The bold type says as much, and a sweep would give it a whole block.
        found.pop("shortfall", None)

    def is_mostly_filled(figure: str) -> bool:
        return 2 * sum(f"mean_{figure}" in row for row in rows) >= len(rows)

    return [f for f in found if f in kept or (is_difference(f) and is_mostly_filled(f))]


def _swept_key(row: Row, rows: Sequence[Row]) -> str | None:
    """Of the keys of its point, the one that takes the most values, if that is more than one."""
    counts = {
        key: len({str(each["point"][key]) for each in rows if key in each.get("point", {})})
        for key in row.get("point", {})
    }
    return max(counts, key=counts.__getitem__) if max(counts.values(), default=0) > 1 else None


def _by_figure(rows: Sequence[Row], figures: Sequence[str]) -> _Block:
    figures = [figure for figure in figures if any(_tells(row, figure) for row in rows)]
    lines = _lines(rows, None, lambda own: [_number(own[0], figure) for figure in figures], "")
    headings = [_heading(_title(rows, figure)) for figure in figures]
    return _Block("", [_text("Scheduler"), *headings], lines)


def _by_value(rows: Sequence[Row], figures: Sequence[str], key: str) -> _Block:
    values = list(dict.fromkeys(row["point"][key] for row in rows))
    lines: list[list[_Cell] | str] = []
    for figure in figures:

        def numbers(own: Sequence[Row], figure: str = figure) -> list[_Cell]:
            at = {row["point"][key]: _number(row, figure) for row in own}
            return [at.get(value, _Cell("")) for value in values]

        if having := [row for row in rows if _tells(row, figure)]:
            lines += _lines(having, key, numbers, _title(having, figure))
    texts = [format_value(value) for value in values]
    headings = [_Cell(r"$\infty$" if x == "inf" else f"${x}$", _width_of(x)) for x in texts]
    return _Block(escaped(axis_label(key)), [_text("Scheduler"), *headings], lines)


def _tells(row: Row, figure: str) -> bool:
    """The reference's difference from itself says nothing."""
    is_from_itself = figure.startswith("difference") and row["scheduler"] == row.get("reference")
    return f"mean_{figure}" in row and not is_from_itself


def _lines(
    rows: Sequence[Row], key: str | None, numbers: Callable[[list[Row]], list[_Cell]], title: str
) -> list[list[_Cell] | str]:
    """A line for each scheduler of each variant, with the `numbers` of its rows."""
    lines: list[list[_Cell] | str] = []
    variants = grouped(rows, lambda row: _variant(row, key))
    # Where a variant is only one line, that line takes its name.
    has_titles = len(variants) == 1 or any(len({r["scheduler"] for r in v}) > 1 for v in variants)
    is_one_scheduler = len({row["scheduler"] for row in rows}) == 1
    for of_variant in variants:
        variant = _variant(of_variant[0], key)
        if has_titles or of_variant is variants[0]:
            lone = label_of(rows[0]) if variant and is_one_scheduler else ""
            named = ": ".join(filter(None, [title, variant if has_titles else lone]))
            lines += [escaped(named)] if named else []
        for own in grouped(of_variant, lambda row: row["scheduler"]):
            name = label_of(own[0]) + (f" ({own[0]['seeds']} seeds)" if own[0].get("seeds") else "")
            if variant and not has_titles:
                name = variant if is_one_scheduler else f"{name}, {variant}"
            lines.append([_text(name), *numbers(own)])
    return lines


def _variant(row: Row, key: str | None) -> str:
    """With those keys of its point that have no columns."""
    others = {other: value for other, value in row.get("point", {}).items() if other != key}
    settings = [f"{axis_label(other)} = {format_value(value)}" for other, value in others.items()]
    return ", ".join(filter(None, [*(row.get("variant") or "").split(" / "), *settings]))


def _title(rows: Sequence[Row], figure: str) -> str:
    """The figure's name, with its unit."""
    row = next(row for row in rows if f"mean_{figure}" in row)
    heading, label = wording(row, figure)
    if not is_difference(figure):
        # A user who wrote a heading and no label meant it for tables.
        described = row.get("metrics", {}).get(figure, {})
        is_verbatim = described.get("heading") and not described.get("label")
        return heading if is_verbatim else capitalised(label)
    references = {row["reference"] for row in rows if "mean_difference" in row}
    against = name_shown(references.pop()) if len(references) == 1 else "reference"
    rescored = figure not in ("difference", "shortfall")
    unit = measured_by(row, "sum_rate").unit if rescored else difference_unit(row, figure)
    return f"{heading.replace('difference', f'vs {against}')} ({unit})"


def _cut(block: _Block) -> Iterator[_Block]:
    """Into as few blocks of equally many columns as will each fit the page."""

    def part(first: int, end: int) -> _Block:
        lines = [x if isinstance(x, str) else [x[0], *x[first:end]] for x in block.lines]
        return _Block(block.over, [block.headings[0], *block.headings[first:end]], lines)

    count = len(block.headings) - 1
    for pieces in range(1, count + 1):
        size = -(-count // pieces)
        parts = [part(first, first + size) for first in range(1, count + 1, size)]
        if size == 1 or _width(parts) <= _PAGE:
            return iter(parts)
    return iter([block])


def _width(blocks: Sequence[_Block]) -> float:
    """In points, of one table that holds them all."""
    widest: dict[int, float] = {}
    for line in (line for block in blocks for line in (block.headings, *block.lines)):
        for place, cell in enumerate(() if isinstance(line, str) else line):
            widest[place] = max(widest.get(place, 0), cell.width)
    titles = [_width_of(x) for block in blocks for x in block.lines if isinstance(x, str)]
    return max([sum(widest.values()) + _GAP * (len(widest) - 1), *titles])


def _code_of(block: _Block, count: int) -> Iterator[str]:
    """count: the columns of numbers in the whole table."""
    own = len(block.headings) - 1
    if block.over:
        yield rf" & \multicolumn{{{own}}}{{c}}{{{block.over}}} \\ \cmidrule{{2-{own + 1}}}"
    yield " & ".join(cell.code for cell in block.headings) + r" \\"
    for place, line in enumerate(block.lines):
        if isinstance(line, str) or not place:
            yield r"\midrule"
        if isinstance(line, str):
            yield rf"\multicolumn{{{count + 1}}}{{@{{}}l}}{{\textit{{{line}}}}} \\"
        else:
            yield " & ".join(cell.code for cell in line) + r" \\"


def _width_of(text: str) -> float:
    return sum(_WIDTHS.get(sign, 5.8 if sign.isupper() else _DIGIT) for sign in text)


def _text(text: str) -> _Cell:
    return _Cell(escaped(text), _width_of(text))


def _heading(text: str) -> _Cell:
    """The unit goes on a line of its own, and long lines break, to keep the column narrow."""
    name, bracket, unit = text.rpartition(" (")
    parts = [name, f"({unit}"] if bracket else [text]
    wrapper = textwrap.TextWrapper(_LETTERS, break_long_words=False, break_on_hyphens=False)
    lines = [line for part in parts for line in wrapper.wrap(part)]
    stacked = r"\\".join(map(escaped, lines))
    code = rf"\shortstack[r]{{{stacked}}}" if len(lines) > 1 else stacked
    return _Cell(code, max(map(_width_of, lines), default=0))


def _number(row: Row, figure: str) -> _Cell:
    cell = figure_cell(row, figure)
    if cell in ("", "best"):
        return _text(cell)
    is_objective = figure == row.get("objective", "sum_rate")
    number = cell.replace("±", r"\pm").replace(" [", r"\;[")
    if row.get("feasible") is False and figure in (row.get("objective"), *row["constraints"]):
        number, cell = number + r"^\dagger", cell + "†"
    if is_objective and is_leader(row):
        return _Cell(rf"{{\boldmath${number}$}}", 1.15 * _width_of(cell))
    return _Cell(f"${number}$", _width_of(cell))
