"""From a table's columns to one matrix, or to a vector for each name."""

import math
import re
from collections import Counter
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

import numpy as np

from mmlearn.core.errors import InputError
from mmlearn.readers.files.axes import names_a_station
from mmlearn.readers.formats.table import Column, are_labels, split_unit, unit_factors
from mmlearn.readers.stored import WAY_IN, Entry, Node, StoredArray, Unread, in_memory, pairs

_NUMERIC = re.compile(r"(?i)#|\W*(\d|(nan|inf)$)")


def vectors_of(columns: list[Column], remarks: list[str], labels: Collection[str]) -> Node:
    """A vector for each column, under its name in lower case, in radians and seconds.

    Words become numbers. labels: the columns that must hold only words or only numbers.
    """
    if not any(column.name for column in columns):
        return Unread(
            f"text with no name for each column, which is no format that we read. {WAY_IN}"
        )
    names = ["_".join(column.label.strip("'\"").lower().split()) for column in columns]
    vectors: dict[str, Entry] = {}
    for name, column in zip(names, columns, strict=True):
        stem, unit = split_unit(name)
        name, unit = (name, "") if stem in (*names, *vectors) else (stem, unit)
        values, fault, factors = column.values, column.fault, unit_factors(name)
        scales = {factors.get(own) for own in (unit, column.unit) if own and factors} or {1}
        if len(scales) > 1 or None in scales:
            fault = fault or f"the unit {column.unit!r} under {column.name} does not fit it"
        elif fault and not factors and (name not in labels or _is_words(column)):
            values, fault = _numbered(column), ""
        values = (values if values.imag.any() else values.real) * (scales.pop() or 1)
        fault = f"{names.count(name)} columns have this name" if names.count(name) > 1 else fault
        vectors[name] = Unread(fault) if fault else in_memory(values, remark=", ".join(remarks))
    return vectors


def array_of(path: Path, columns: list[Column], remarks: list[str]) -> StoredArray:
    """The columns that are the channel. One that differs in name or kind is not."""
    first = columns[0]
    labelled = len(columns) > 1 and are_labels(first.cells, (c.cells for c in columns[1:]))
    body = columns[labelled:]
    joined = _joined(body)
    kept = _channel(path, joined or body)
    if joined and not all(column.is_complex for column in kept):
        joined, kept = [], body
    others = [column for column in joined or body if column not in kept]
    # With one number in each row, the columns of whole numbers say where it belongs.
    indices = [column for column in others if _is_whole(column)] if len(kept) == 1 else []
    if len(indices) == 1 and labelled and len(set(first.cells)) < len(first.cells):
        labelled, indices = False, [replace(first, values=_numbered(first), fault=""), *indices]
    indices = indices if len(indices) > 1 else []
    others = [column for column in others if column not in indices]
    for column in (*kept, *indices):
        if column.fault:
            raise InputError(f"channel.path: {column.fault}")
    for column in [first] * labelled + others:
        if names_a_station(column.name) and 1 < len(set(column.cells)) < len(column.cells):
            raise InputError(
                f"channel.path: {path} holds several stations, which differ in {column.name}. Save "
                "the rows of one station, or delete that column if it means something else"
            )
    if (ordered := _by_number(kept)) != kept:
        kept, remarks = ordered, [*remarks, "with the columns in the order of their numbers"]
    values = np.stack([column.values for column in kept], 1)
    values = values if values.imag.any() else values.real
    values = _gridded(path, indices, values[:, 0]) if indices else values
    axes = tuple(_family(column).removesuffix("s") for column in indices)
    named = f" ({first.name})" if first.name else ""
    remarks = remarks + [f"without its first column{named}"] * labelled
    remarks += [f"without {', '.join(column.label for column in others)}"] * bool(others)
    remarks += ["with real and imaginary columns joined"] * bool(joined)
    remarks += [f"with the axes {', '.join(axes)}"] * bool(axes)
    return replace(in_memory(values, matlab=True, remark=", ".join(remarks)), axes=axes)


def _family(column: Column) -> str:
    """What h1 and h12 share."""
    return re.sub(r"[\W\d_]", "", column.name.lower())


def _is_whole(column: Column) -> bool:
    """Whether most of its cells are numbers, and all of those are whole."""
    numbers = column.values[~np.isnan(column.values)]
    is_whole = not column.is_complex and (numbers == numbers.round()).all()
    return bool(is_whole) and 2 * len(numbers) > len(column.cells)


def _is_words(column: Column) -> bool:
    return all(column.cells) and bool(np.isnan(column.values).all())


def _numbered(column: Column) -> np.ndarray:
    """Each distinct cell gets a number, in the order in which they first appear."""
    numbers = {cell: number for number, cell in enumerate(dict.fromkeys(column.cells))}
    return np.array([numbers[cell] for cell in column.cells])


def _by_number(columns: list[Column]) -> list[Column]:
    """h1, h2, h10, however they were sorted, if the names differ only in one number."""
    parts = [re.fullmatch(r"(\D+)(\d+)(\D*)", column.name) for column in columns]
    if not all(parts) or len({part.group(1, 3) for part in parts if part}) > 1:
        return columns
    return sorted(columns, key=lambda column: int(re.sub(r"\D", "", column.name)))


def _joined(columns: list[Column]) -> list[Column]:
    """With each pair such as h0_re and h0_im as one column. Empty if there is no such pair."""
    named = {column.name: column for column in columns}
    found = pairs(named)
    if not found or len(named) < len(columns) or any(c.values.imag.any() for c in columns):
        return []
    for pair in found:
        if pair.real in named and pair.imaginary in named:
            real, imaginary = named[pair.real], named.pop(pair.imaginary)
            values, fault = real.values + 1j * imaginary.values, real.fault or imaginary.fault
            named[pair.real] = replace(real, values=values, is_complex=True, fault=fault)
    # Half a pair is a fault of the table, and no column to leave out.
    halves = {
        _family(column)
        for column in columns
        for pair in found
        if column.name in (pair.real, pair.imaginary)
    }
    alone = any(_family(c) in halves and not c.is_complex for c in named.values())
    return [] if alone else list(named.values())


def _channel(path: Path, columns: list[Column]) -> list[Column]:
    complex_ones = [column for column in columns if column.is_complex]
    families = Counter(_family(column) for column in complex_ones or columns)
    # Remarks and empty columns are left out, but not a spreadsheet's #NUM! or a mistyped number.
    numeric = [c for c in columns if c.is_complex or any(map(_NUMERIC.match, c.cells))]
    if not complex_ones:
        alike = [column for column in columns if families[_family(column)] > 1]
        return alike if 2 * len(alike) > len(columns) else numeric or columns
    # Names tell only where the complex columns share theirs.
    if "" not in families and (len(families) == 1 or len(families) < len(complex_ones)):
        return [column for column in columns if _family(column) in families]
    unlike = [c for c in columns if not (c.is_complex or c.fault) and np.ptp(c.values.real) > 0]
    largest = max(np.abs(column.values).max() for column in complex_ones)
    # A single real column of the others' size is the antenna that their phases refer to.
    if len(unlike) > 1 or (unlike and np.abs(unlike[0].values).max() > 2 * largest):
        raise InputError(
            f"channel.path: in {path}, {', '.join(column.label for column in unlike)} holds real "
            "numbers beside complex ones. If that is not the channel, delete it. If it is, add a "
            "header that names all the columns alike, such as h0,h1,h2"
        )
    return numeric


def _gridded(path: Path, indices: list[Column], values: np.ndarray) -> np.ndarray:
    """A table with one row for each number, as an array with one axis for each index column."""
    places = tuple(np.unique(column.values.real, return_inverse=True)[1] for column in indices)
    shape = [int(place.max()) + 1 for place in places]
    if not math.prod(shape) == len(values) == len(set(zip(*places, strict=True))):
        raise InputError(
            f"channel.path: {path} must have one row for each combination of "
            f"{', '.join(column.label for column in indices)}. There are {math.prod(shape)}, but "
            f"its {len(values)} rows repeat some or leave some out"
        )
    return values[np.lexsort(places[::-1])].reshape(shape)
