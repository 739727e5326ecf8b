"""From delimited text to rows of cells, and from a cell to a number."""

import csv
import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

# Spaces beside the sign of an imaginary part, as in 1 + 2i, do not separate two numbers.
_LOOSE_SIGN = re.compile(r"(?<=[\d.]) *([+-]) +(?=[\d.])")
# A spreadsheet's #N/A or #NUM! is a faulty value, and no comment.
_COMMENT = re.compile(r"\s*(%|//|!|```|#(?!N/A|[A-Z/0]+[!?]))[#%\s]*")
# Thousands are beyond doubt only where a different decimal mark follows, as in 1.234,5.
_THOUSANDS = re.compile(r"[+-]?\d{1,3}([,. '])\d{3}(\1\d{3})*(?!\1)[.,]\d+")
_PLAIN = str.maketrans("\u2212\u2013\u00a0", "-- ", "\0\x1a\ufeff")


class Row(NamedTuple):
    """filled: its cells up to the last that is not empty. may_be_prose: they may be mere words."""

    line: int
    cells: list[str]
    filled: int
    is_comment: bool
    may_be_prose: bool

    def cell(self, place: int) -> str:
        return self.cells[place] if place < self.filled else ""


def rows_of(lines: Iterable[str]) -> list[Row]:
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
        if filled := max((place + 1 for place, cell in enumerate(cells) if cell), default=0):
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
    text = cell.strip("'\"()[] ")
    if grouped := _THOUSANDS.fullmatch(text):
        text = text.replace(grouped[1], "")
    text = re.sub(r"\s+(?=[+-])", "", text).replace(",", ".").replace("+-", "-")
    try:
        return None if "_" in text else complex(re.sub(r"\*?(i|im|I)$", "j", text))
    except ValueError:
        return None
