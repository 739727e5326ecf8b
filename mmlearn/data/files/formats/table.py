"""One matrix as delimited text, with complex numbers as MATLAB, NumPy and spreadsheets spell them.

Titles, a header and units are left out, with a remark. `columns` decides which columns are the
channel. A table of another kind, such as a list of paths, is read by the names of its columns.
"""

import csv
import re
from collections.abc import Collection, Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mmlearn.core.errors import InputError
from mmlearn.data.files.formats import units
from mmlearn.data.files.formats.columns import Column, array_of
from mmlearn.data.files.stored import WAY_IN, Entry, Node, Unread, in_memory

# Spaces beside the sign of an imaginary part, as in 1 + 2i, do not separate two numbers.
_LOOSE_SIGN = re.compile(r"(?<=[\d.])\s*([+-])\s+(?=[\d.])")
# A spreadsheet's #N/A or #NUM! is a faulty value, and no comment.
_COMMENT = re.compile(r"\s*(%|#(?!N/A|[A-Z/0]+[!?]))")
_BRACKETED_REAL = re.compile(r"\(\s*[\d.,]+([eE][+-]?\d+)?\s*\)")
_MINUS = str.maketrans({"\u2212": "-", "\u2013": "-", "\u00a0": " ", "\x1a": None, "\ufeff": None})


class _Row(NamedTuple):
    line: int
    cells: list[str]


class _Table(NamedTuple):
    """above: titles and the header. rows: from the first that holds numbers."""

    comments: list[_Row]
    above: list[_Row]
    rows: list[_Row]
    delimiter: str | None


def read(path: Path, lines: Iterator[str]) -> Node:
    comments, above, rows, _ = _table(path, lines)
    if len(rows) > 1 and _is_numbered_header(rows):
        above, rows = [*above, rows[0]], rows[1:]
    _check_widths(path, rows)
    width = len(rows[0].cells)
    unit_row = _unit_row(comments, above, rows[0])
    headers = [row for row in above if row is not unit_row and not _is_rule(row)]
    header = headers[-1].cells if headers else []
    labelled = _has_labels(rows)
    # R gives its column of labels no name, and a comment mark may stand before the first name.
    names = ([""] * labelled + header)[-width:]
    names = names if len(names) == width else [""] * width
    columns = [_column(path, rows, place, name) for place, name in enumerate(names)]
    for place, unit in enumerate(unit_row.cells[:width] if unit_row else ()):
        if unit_row and units.is_polar(units.unit_in(unit)):
            fault = (
                f"{path} has the unit {unit!r} on line {unit_row.line}, column {place + 1}. Save "
                "the channel's real and imaginary parts, and no levels or phases"
            )
            columns[place] = replace(columns[place], fault=fault)
    return array_of(path, columns, labelled, [f"from line {rows[0].line}"] * bool(above))


def read_columns(path: Path, lines: Iterator[str], labels: Collection[str]) -> Node:
    """A vector for each name in the header, in lower case. Words under `labels` become numbers.

    Angles and delays whose names state a unit become radians and seconds.
    """
    comments, above, rows, delimiter = _table(path, lines)
    # NumPy writes its header as a comment.
    headers = [row for row in (*comments, *above) if row.line < rows[0].line and len(row.cells) > 1]
    unit_row = _unit_row(comments, above, rows[0])
    headers = [row for row in headers if row is not unit_row and not _is_rule(row)]
    if not headers:
        return Unread(f"text with no header, which is no format that we read. {WAY_IN}")
    headers = [row for row in headers if set(_names(row)) & set(labels)] or headers
    header = max(reversed(headers), key=lambda row: (row in above, len(row.cells)))
    # Whatever stands under each name is its unit, even one that we do not know.
    under = [row for row in above if row.line > header.line and not _is_rule(row)]
    unit_row = unit_row or next((row for row in under if len(row.cells) == len(header.cells)), None)
    if unit_row:
        raise InputError(
            f"channel.path: line {unit_row.line} of {path} is a row of units. Delete it, and put "
            "any unit but radians and seconds in its column's name, as in azimuth (deg)"
        )
    # R gives its column of labels no name.
    if len(rows[0].cells) == len(header.cells) + 1 and _counts([row.cells[0] for row in rows]):
        header = _Row(header.line, ["", *header.cells])
    if delimiter:
        # The last cells of a row may be empty.
        rows = [_Row(n, cells + [""] * (len(header.cells) - len(cells))) for n, cells in rows]
    _check_widths(path, [header, *rows])
    names = _names(header)
    vectors: dict[str, Entry] = {}
    for place, name in enumerate(names):
        column = _column(path, rows, place, name)
        stem, unit = units.split_name(name)
        if stem not in (*names, *vectors):
            column = replace(column, values=column.values * units.factor(stem, unit))
            name = stem
        values = column.values if column.values.imag.any() else column.values.real
        vectors[name] = Unread(column.fault) if column.fault else in_memory(values)
        words = [row.cells[place] for row in rows]
        if name in labels and all(word and _number(word) is None for word in words):
            numbers = {word: number for number, word in enumerate(dict.fromkeys(words))}
            vectors[name] = in_memory(np.array([numbers[word] for word in words]))
        if names.count(name) > 1:
            vectors[name] = Unread(f"{names.count(name)} columns have this name")
    return {name: vector for name, vector in vectors.items() if name}


def _names(header: _Row) -> list[str]:
    return ["_".join(cell.strip("'\"").lower().split()) for cell in header.cells]


def _is_rule(row: _Row) -> bool:
    """Whether it holds only dashes and the like."""
    return not any(map(units.unit_in, row.cells))


def _unit_row(comments: list[_Row], above: list[_Row], first: _Row) -> _Row | None:
    """A row before the numbers that is mostly units. A comment may be prose, so all must be."""
    found = [row for row in above if units.share_of_units(row.cells) > 0.5]
    found += [row for row in comments if units.share_of_units(row.cells) == 1]
    found = [row for row in found if row.line < first.line and len(row.cells) > 1]
    return next((row for row in found if not _is_rule(row)), None)


def _table(path: Path, lines: Iterator[str]) -> _Table:
    texts = {number: line.translate(_MINUS).rstrip("\n") for number, line in enumerate(lines, 1)}
    comments = {n: t.lstrip("#% \t") for n, t in texts.items() if _COMMENT.match(t)}
    texts = {n: t for n, t in texts.items() if t.strip() and n not in comments}
    delimiter = _delimiter(list(texts.values()))
    rows = [_Row(number, _cells(text, delimiter)) for number, text in texts.items()]
    rows = [row for row in rows if row.cells]
    first = next((n for n, row in enumerate(rows) if _holds_numbers(row)), None)
    if first is None:
        raise InputError(f"channel.path: {path} is text with no rows of numbers. {WAY_IN}")
    _check_decimal_marks(path, rows[first:])
    remarks = [_Row(number, _cells(text, delimiter)) for number, text in comments.items()]
    return _Table(remarks, rows[:first], rows[first:], delimiter)


def _check_widths(path: Path, rows: list[_Row]) -> None:
    """A cut shortens only the last row."""
    width = len(rows[0].cells)
    for row in rows:
        if len(row.cells) != width:
            cause = (
                "it may be cut off"
                if row is rows[-1] and len(row.cells) < width
                else "text that is not one table, such as a ray tracer's own, is no format that "
                f"we read. {WAY_IN}"
            )
            raise InputError(
                f"channel.path: {path} has {len(row.cells)} values on line {row.line}, but "
                f"{width} on line {rows[0].line}; {cause}"
            )


def _delimiter(texts: list[str]) -> str | None:
    """The one that most lines hold outside quotes, or None for spaces."""
    bare = [re.sub(r'"[^"]*"', "", text).strip() for text in texts[-50:]]
    for delimiter in ";\t|,":
        holding = [text for text in bare if delimiter in text]
        # In 1,5 2,5 the comma is a decimal mark.
        spaced = delimiter == "," and all(re.search(r",\d\S* +[-(]?\d+,\d", t) for t in holding)
        if 2 * len(holding) >= len(bare) and not spaced:
            return delimiter
    return None


def _cells(text: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return _LOOSE_SIGN.sub(r"\1", text).split()
    cells = [
        c.strip() for c in next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
    ]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _number(cell: str) -> complex | None:
    text = _LOOSE_SIGN.sub(r"\1", cell.strip("'\"()[] ")).replace(",", ".").replace("+-", "-")
    text = re.sub(r"\*?(i|im|I)$", "j", re.sub(r"\s+(?=[+-])", "", text))
    try:
        return None if "_" in text else complex(text)
    except ValueError:
        return None


def _holds_numbers(row: _Row) -> bool:
    """A header may call a column i, j or im, and a title may hold a year."""
    values = [None if cell.lower() in ("", "i", "j", "im") else _number(cell) for cell in row.cells]
    numbers = [value for value in values if value is not None]
    return 2 * len(numbers) > len(values) or any(not n.real.is_integer() or n.imag for n in numbers)


def _counts(cells: list[str]) -> bool:
    """Whether these are 0, 1, 2 and so on, or 1, 2, 3."""
    counts = ([str(start + n) for n in range(len(cells))] for start in (0, 1))
    return len(cells) > 1 and cells in counts


def _all_whole(rows: list[_Row]) -> bool:
    return all(re.fullmatch(r"[+-]?\d+", cell) for row in rows for cell in row.cells[1:])


def _is_numbered_header(rows: list[_Row]) -> bool:
    cells = rows[0].cells
    numbered = _counts(cells) or (_number(cells[0]) is None and _counts(cells[1:]))
    return numbered and not _all_whole(rows[1:])


def _has_labels(rows: list[_Row]) -> bool:
    column = [row.cells[0] for row in rows]
    if all(_number(cell) is None for cell in column):
        return len(rows[0].cells) > 1
    return _counts(column) and not _all_whole(rows)


def _check_decimal_marks(path: Path, rows: list[_Row]) -> None:
    comma, point = (
        next(((r.line, c) for r in rows for c in r.cells if re.search(mark, c)), None)
        for mark in (r"\d,\d", r"\d\.\d")
    )
    if comma and point:
        raise InputError(
            f"channel.path: {path} has {comma[1]!r} on line {comma[0]} and {point[1]!r} on line "
            f"{point[0]}. Save it with one decimal mark, and no separator of thousands"
        )


def _column(path: Path, rows: list[_Row], place: int, name: str) -> Column:
    cells = [row.cells[place] for row in rows]
    values = [_number(cell) for cell in cells]
    fault = ""
    for row, cell, value in zip(rows, cells, values, strict=True):
        if value is None or _BRACKETED_REAL.fullmatch(cell):
            fault = f"{path} has {cell[:40]!r} on line {row.line}, column {place + 1}"
            fault += (
                ", where a number such as 1.5-2i should be"
                if value is None
                else ". Brackets may be a spreadsheet's minus: save the numbers with minus signs"
            )
            break
    is_complex = any(
        value is not None and cell.strip("'\"()[] ").endswith(("i", "I", "j", "J", "im"))
        for cell, value in zip(cells, values, strict=True)
    )
    numbers = np.array([np.nan if value is None else value for value in values], np.complex128)
    return Column(place, name, numbers, is_complex, fault)
