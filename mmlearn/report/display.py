"""Result rows as a table for the terminal, or for a notebook."""

import html
import textwrap
from collections.abc import Iterator, Sequence

from mmlearn.evaluation.statistics import Row
from mmlearn.report.figures import headline
from mmlearn.report.table import (
    Columns,
    figure_columns,
    format_value,
    is_leader,
    label_columns,
    value_columns,
)

_WIDTH = 100
# The labels leave room for at least one column of numbers.
_LABELS_WIDTH = 64


def format_table(rows: Sequence[Row], requested: Sequence[str] = ()) -> str:
    """Each mean comes with its 95% interval. requested: figures to add to the usual ones.

    Columns that do not fit go on in a further block. Lines below give the parameters, and each
    column but the objective's that is the same in every row.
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
    below += _parameters(rows, labels)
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


def _parameters(rows: Sequence[Row], labels: Columns) -> list[str]:
    """One line for a scheduler, or one for each of its rows if their parameters differ."""
    texts = [" ".join(f"{k}={format_value(v)}" for k, v in r["parameters"].items()) for r in rows]
    lines = []
    for place, (row, text) in enumerate(zip(rows, texts, strict=True)):
        name = row["scheduler"]
        varies = any(r["scheduler"] == name and t != text for r, t in zip(rows, texts, strict=True))
        where = [f"{h}={c[place]}" for h, c in labels.items() if varies and h != "scheduler"]
        lines += [f"  {', '.join([str(name), *where])}: {text}"] if text else []
    return ["Parameters:", *dict.fromkeys(lines)] if lines else []
