"""From delimited text to a table's columns of numbers.

The text is cut into rows of cells. The titles, units and totals that stand around the numbers are
then set apart. A unit may be given in a row of its own, or at the end of a column's name.
"""

import csv
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mmlearn.core.errors import InputError
from mmlearn.readers.stored import WAY_IN

# Spaces beside the sign of an imaginary part, as in 1 + 2i, do not separate two numbers.
_LOOSE_SIGN = re.compile(r"(?<=[\d.]) *([+-]) +(?=[\d.])")
# A spreadsheet's #N/A or #NUM! is a faulty value, and no comment.
_COMMENT = re.compile(r"\s*(%|//|!|```|#(?!N/A|[A-Z/0]+[!?]))[#%\s]*")
# Thousands are beyond doubt only where a different decimal mark follows, as in 1.234,5.
_THOUSANDS = re.compile(r"[+-]?\d{1,3}([,. '])\d{3}(\1\d{3})*(?!\1)[.,]\d+")
_PLAIN = str.maketrans("\u2212\u2013\u00a0", "-- ", "\0\x1a\ufeff")
_SUMMARY = re.compile(r"(?i)((.* )?(sub)?totals?|sum|mean|average|avg|median|std|min|max):?")
_BRACKETED_REAL = re.compile(r"\(\s*[\d.,]+([eE][+-]?\d+)?\s*\)")
_DECIMAL_MARKS = re.compile(r",\d+(?![\d.,])"), re.compile(r"\.\d+(?![\d.,])")
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_NO_TABLE = "text that is not one table, such as a ray tracer's own, is no format that we read"
_ANGLES = dict.fromkeys(("rad", "radian", "radians"), 1.0)
_ANGLES |= dict.fromkeys(("deg", "degree", "degrees", "°"), math.pi / 180)
_TIMES = dict.fromkeys(("s", "sec", "second", "seconds"), 1.0)
_TIMES |= {"ms": 1e-3, "us": 1e-6, "μs": 1e-6, "ns": 1e-9, "ps": 1e-12}
_AMPLITUDES = dict.fromkeys(("lin", "linear", "complex", "a.u.", "v", "v/m", "sqrt(w)"), 1.0)
# Those of a level or a phase, which no real or imaginary part has.
_POLAR = {"db", "dbm", "dbw", *_ANGLES}
_KNOWN_UNITS = {"", *_POLAR, *_TIMES, *_AMPLITUDES, "m", "hz", "mhz", "ghz", "w", "mw"}
_NO_UNIT = re.compile(r"[-=_#/\u2014]*|1|n/?a|none|unitless|id|index")
_NAME_AND_UNIT = re.compile(r"(.+?)(?:_?\[(.+)\]|_?\((.+)\)|_?/_?(.+)|_([^_]+))")
_FACTORS = {"azimuth": _ANGLES, "elevation": _ANGLES, "delay": _TIMES, "gain": _AMPLITUDES}


class Row(NamedTuple):
    """filled: its cells up to the last that is not empty. may_be_prose: they may be mere words."""

    line: int
    cells: list[str]
    filled: int
    is_comment: bool
    may_be_prose: bool

    def cell(self, place: int) -> str:
        return self.cells[place] if place < self.filled else ""


def _rows_of(lines: Iterable[str]) -> list[Row]:
    """The rows that are not empty. A quoted cell may run over several lines."""
    texts = [_LOOSE_SIGN.sub(r"\1", line.translate(_PLAIN)) for line in lines]
    delimiter = _delimiter([text for text in texts if text.strip() and not _COMMENT.match(text)])
    if delimiter == " ":
        texts = [" ".join(text.split()) + "\n" for text in texts]
    marks = [_COMMENT.match(text) for text in texts]
    for place, mark in enumerate(marks):
        if mark:
            texts[place] = texts[place][mark.end() :].replace('"', "")
    reader, rows, line = csv.reader(texts, delimiter=delimiter, skipinitialspace=True), [], 1
    for cells in reader:
        if any(cell.count(delimiter) > max(len(cells) - 2, 2) for cell in cells if "\n" in cell):
            raise ValueError(f"a quotation mark on line {line} is not closed")
        cells = [unicodedata.normalize("NFKC", cell).strip() for cell in cells]
        filled = len(cells)
        while filled and not cells[filled - 1]:
            filled -= 1
        if filled:
            is_comment = bool(marks[line - 1])
            rows.append(Row(line, cells, filled, is_comment, is_comment or delimiter == " "))
        line = reader.line_num + 1
    return rows


def _delimiter(texts: list[str]) -> str:
    """The one that most rows hold outside quotes."""
    bare = re.sub(r'"[^"]*"', "", "".join(texts[-50:])).splitlines()
    for delimiter in ";\t|,":
        holding = [text for text in bare if delimiter in text.strip()]
        # In 1,5 2,5 the comma is a decimal mark.
        spaced = delimiter == "," and all(re.search(r",\d\S* +[-(]?\d+,\d", t) for t in holding)
        if 2 * len(holding) >= len(bare) and not spaced:
            return delimiter
    return " "


def number(cell: str) -> complex | None:
    """As MATLAB, NumPy, Julia or a spreadsheet spells it, with either decimal mark."""
    if "_" in cell:
        return None
    try:
        # Nearly every cell is this plain, and the patterns below would take ten times as long.
        return complex(cell[:-1] + "j" if cell.endswith("i") else cell)
    except ValueError:
        text = cell.strip("'\"()[] ")
    if grouped := _THOUSANDS.fullmatch(text):
        text = text.replace(grouped[1], "")
    text = re.sub(r"\s+(?=[+-])", "", text).replace(",", ".").replace("+-", "-")
    try:
        return complex(re.sub(r"\*?(i|im|I)$", "j", text))
    except ValueError:
        return None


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
    rows = _rows_of(lines)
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
    above = [row for row in above if any(map(unit_in, row.cells))]
    unit_rows = [r for r in above if r.filled > 1 and _are_units(r.cells, r.is_comment)]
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
    cells = [cell for row in rows for cell in row.cells]
    if all(any(map(number, filter(mark.search, cells))) for mark in _DECIMAL_MARKS):
        for line, cell in ((row.line, cell) for row in rows for cell in row.cells):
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
    # A column of indices has few different cells.
    value_of = {cell: number(cell) for cell in dict.fromkeys(cells)}
    name = names[place] if place < len(names) else ""
    unit = unit_in(unit_row.cell(place)) if unit_row else ""
    fault = ""
    if unit_row and unit in _POLAR and unit not in unit_factors(name.lower()):
        fault = (
            f"{path} has the unit {unit_row.cell(place)!r} on line {unit_row.line}, column "
            f"{place + 1}. Save the channel's real and imaginary parts, and no levels or phases"
        )
    for cell, value in value_of.items():
        if not fault and (value is None or (cell[0] == "(" and _BRACKETED_REAL.fullmatch(cell))):
            line = rows[cells.index(cell)].line
            fault = f"{path} has {cell[:40]!r} on line {line}, column {place + 1}"
            fault += (
                ", where a number such as 1.5-2i should be"
                if value is None
                else ". Brackets may be a spreadsheet's minus: save the numbers with minus signs"
            )
    is_complex = any(
        value is not None and cell.strip("'\"()[] ").endswith(("i", "I", "j", "J", "im"))
        for cell, value in value_of.items()
    )
    value_of |= {cell: np.nan for cell, value in value_of.items() if value is None}
    numbers = np.array([value_of[cell] for cell in cells], complex)
    return Column(name or f"column {place + 1}", name, unit, cells, numbers, is_complex, fault)


def unit_in(cell: str) -> str:
    """In lower case and without brackets. It is empty for a mark such as `-`."""
    unit = re.sub(r"^[\[(]\s*(.*?)\s*[\])]$", r"\1", cell.strip("'\" ").lower())
    return "" if _NO_UNIT.fullmatch(unit) else unit


def _are_units(cells: Sequence[str], may_be_prose: bool) -> bool:
    """Whether most of the filled cells hold a unit that we know. In prose, all must."""
    known = [unit_in(cell) in _KNOWN_UNITS for cell in cells if cell]
    return all(known) if may_be_prose else 2 * sum(known) > len(known)


def unit_factors(name: str) -> dict[str, float]:
    """What each unit of this quantity is multiplied by to give radians, seconds or an amplitude."""
    return next((own for quantity, own in _FACTORS.items() if quantity in name), {})


def split_unit(name: str) -> tuple[str, str]:
    """`azimuth_(deg)` or `azimuth_deg` as a name and a unit, if that is a unit of its quantity."""
    match = _NAME_AND_UNIT.fullmatch(name)
    stem, unit = filter(None, match.groups()) if match else (name, "")
    return (stem, unit) if unit in unit_factors(stem) else (name, "")
