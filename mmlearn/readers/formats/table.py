"""A table's columns, without the titles, units and totals that stand around its numbers."""

import re
from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mmlearn.core.errors import InputError
from mmlearn.readers.files.stored import WAY_IN
from mmlearn.readers.formats import units
from mmlearn.readers.formats.text import Row, number, rows_of

_SUMMARY = re.compile(r"(?i)((.* )?(sub)?totals?|sum|mean|average|avg|median|std|min|max):?")
_BRACKETED_REAL = re.compile(r"\(\s*[\d.,]+([eE][+-]?\d+)?\s*\)")
_DECIMAL_MARKS = re.compile(r",\d+(?![\d.,])"), re.compile(r"\.\d+(?![\d.,])")
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_NO_TABLE = "text that is not one table, such as a ray tracer's own, is no format that we read"


@dataclass(frozen=True, eq=False)
class Column:
    """unit: from a row of units. is_complex: as it is spelled. fault: of its first bad cell."""

    label: str
    name: str
    unit: str
    cells: list[str]
    values: np.ndarray
    is_complex: bool
    fault: str


def read(path: Path, lines: Iterable[str], keys: Collection[str]) -> tuple[list[Column], list[str]]:
    """The columns, and remarks on the rows that were left out. keys: names that mark the header."""
    rows = rows_of(lines)
    start = next((n for n, row in enumerate(rows) if _holds_numbers(row)), None)
    if start is None:
        raise InputError(f"channel.path: {path} is text with no rows of numbers. {WAY_IN}")
    above, body = rows[:start], [row for row in rows[start:] if not row.is_comment]
    # pandas heads a matrix with 0, 1, 2 and so on.
    numbers = body[0].cells[number(body[0].cells[0]) is None : body[0].filled]
    if len(body) > 1 and are_labels(numbers, (row.cells[1:] for row in body[1:])):
        above.append(body.pop(0))
    remarks = [f"from line {body[0].line}"] * any(not row.is_comment for row in above)
    for row in _summaries(body):
        body.remove(row)
        remarks.append(f"without line {row.line} ({row.cells[0][:40] or 'totals'})")
    names, unit_row = _header(path, above, body, keys)
    width = max(len(names), body[0].filled)
    _check(path, body, width)
    return [_column(path, body, place, names, unit_row) for place in range(width)], remarks


def are_labels(cells: list[str], others: Iterable[list[str]]) -> bool:
    """Whether these are all words, or count from 0 or 1 beside numbers that are not all whole."""
    if len(cells) > 1 and any(cells == [str(n + k) for n in range(len(cells))] for k in (0, 1)):
        return not all(re.fullmatch(r"[+-]?\d*", cell) for own in others for cell in own)
    return all(number(cell) is None for cell in cells)


def _holds_numbers(row: Row) -> bool:
    """A header may call a column i, j or im, and a title may hold a year."""
    values = [number(cell) for cell in row.cells if cell.lower() not in ("i", "j", "im")]
    numbers = [value for value in values if value is not None]
    has_fraction = any(value.imag or not value.real.is_integer() for value in numbers)
    return not row.is_comment and (2 * len(numbers) > row.filled or has_fraction)


def _summaries(rows: list[Row]) -> list[Row]:
    """Rows that sum up the others, by their label or their values, and a closing line of text."""
    uses = Counter(row.cells[0] for row in rows)
    found = [row for row in rows[1:] if _SUMMARY.fullmatch(row.cells[0]) and uses[row.cells[0]] < 2]
    rest = [row for row in rows if row not in found]
    while rest[-1].filled == 1 < rest[0].filled and rest[-1].cells[0][0].isalpha():
        found.append(rest.pop())
    return [*found, rest[-1]] if len(rest) > 4 and _ends_in_totals(rest) else found


@np.errstate(all="ignore")
def _ends_in_totals(rows: list[Row]) -> bool:
    """Whether the last row is the sum or the mean of the rest, in too many columns for chance."""
    lead = 0
    for cells in zip(*(row.cells for row in rows), strict=False):
        numbers = np.array([number(cell) for cell in cells], complex)
        values, last = numbers[:-1], numbers[-1]
        if np.isfinite(numbers).all() and values.std() > 0:
            miss = min(abs(values.sum() - last), abs(values.mean() - last))
            lead += 1 if miss < 0.01 * min(abs(last), values.std()) else -1
        if abs(lead) == 3:
            break
    return lead == 3


def _header(
    path: Path, above: list[Row], body: list[Row], keys: Collection[str]
) -> tuple[list[str], Row | None]:
    """The columns' names, if a row has one for each column of numbers, and any row of units."""
    first = body[0]
    is_labelled = are_labels([row.cells[0] for row in body], (row.cells[1:] for row in body))

    def names(row: Row) -> list[str]:
        # R gives its column of labels no name.
        lacks_one = row.filled == first.filled - 1 and len(row.cells) < len(first.cells)
        cells = [""] * (is_labelled and lacks_one) + row.cells[: row.filled]
        is_prose = row.may_be_prose and len(cells) != first.filled
        return [] if is_prose or len(cells) < _needed(first) else cells

    def rank(row: Row) -> tuple[bool, bool, int]:
        return any(cell.lower() in keys for cell in row.cells), row in plain[-1:], row.line

    # A rule of dashes says nothing.
    above = [row for row in above if any(map(units.unit_in, row.cells))]
    unit_rows = [r for r in above if r.filled > 1 and units.are_units(r.cells, r.is_comment)]
    plain = [row for row in above if not row.is_comment and row not in unit_rows]
    header = max((r for r in above if names(r) and r not in unit_rows), key=rank, default=None)
    if header:
        # Whatever stands under the names holds their units, even ones that we do not know.
        unit_rows += [row for row in plain if row.line > header.line and names(row)]
    unit_row = next(iter(unit_rows), None)
    if header and unit_row and unit_row.may_be_prose and not names(unit_row):
        raise InputError(
            f"channel.path: line {unit_row.line} of {path} needs a unit for each column"
        )
    return names(header) if header else [], unit_row


def _needed(row: Row) -> int:
    """How many cells there are up to the last number. Remarks after it may be left off."""
    return max(place + 1 for place, cell in enumerate(row.cells) if number(cell) is not None)


def _check(path: Path, rows: list[Row], width: int) -> None:
    """Refuse rows of another width, and a point or a comma that may mark either of two things."""
    needed = _needed(rows[0])
    for row in rows:
        if len(row.cells) < needed or row.filled > width:
            is_cut = row is rows[-1] and row.filled < width
            cause = "it may be cut off" if is_cut else f"{_NO_TABLE}. {WAY_IN}"
            raise InputError(
                f"channel.path: {path} has {row.filled} values on line {row.line}, but {width} on "
                f"line {rows[0].line}; {cause}"
            )
    cells = [(row.line, cell) for row in rows for cell in row.cells]
    if all(any(mark.search(cell) and number(cell) for _, cell in cells) for mark in _DECIMAL_MARKS):
        for line, cell in cells:
            if _MAYBE_THOUSANDS.fullmatch(cell):
                raise InputError(
                    f"channel.path: {path} has both commas and points in its numbers, so {cell!r} "
                    f"on line {line} has two readings. Save it with one decimal mark, and no "
                    "separator of thousands"
                )


def _column(
    path: Path, rows: list[Row], place: int, names: list[str], unit_row: Row | None
) -> Column:
    cells = [row.cell(place) for row in rows]
    values = [number(cell) for cell in cells]
    name = names[place] if place < len(names) else ""
    unit = units.unit_in(unit_row.cell(place)) if unit_row else ""
    fault = ""
    if unit_row and unit in units.POLAR and unit not in units.factors(name.lower()):
        fault = (
            f"{path} has the unit {unit_row.cell(place)!r} on line {unit_row.line}, column "
            f"{place + 1}. Save the channel's real and imaginary parts, and no levels or phases"
        )
    for row, cell, value in zip(rows, cells, values, strict=True):
        if not fault and (value is None or _BRACKETED_REAL.fullmatch(cell)):
            fault = f"{path} has {cell[:40]!r} on line {row.line}, column {place + 1}"
            fault += (
                ", where a number such as 1.5-2i should be"
                if value is None
                else ". Brackets may be a spreadsheet's minus: save the numbers with minus signs"
            )
    is_complex = any(
        value is not None and cell.strip("'\"()[] ").endswith(("i", "I", "j", "J", "im"))
        for cell, value in zip(cells, values, strict=True)
    )
    numbers = np.array([np.nan if value is None else value for value in values], complex)
    return Column(name or f"column {place + 1}", name, unit, cells, numbers, is_complex, fault)
