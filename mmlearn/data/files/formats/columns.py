"""Which columns of a table are the channel. One that differs in name or kind is not."""

import math
import re
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from mmlearn.core.errors import InputError
from mmlearn.data.files.parts import pairs
from mmlearn.data.files.stored import StoredArray, in_memory


@dataclass(frozen=True, eq=False)
class Column:
    """is_complex: as it is spelled. fault: what is wrong with its first cell that is no number."""

    place: int
    name: str
    values: np.ndarray
    is_complex: bool
    fault: str

    @property
    def family(self) -> str:
        """What h1 and h12 share."""
        return re.sub(r"[\W\d_]", "", self.name.lower())

    @property
    def is_whole(self) -> bool:
        return not self.is_complex and bool((self.values == self.values.round()).all())

    @property
    def label(self) -> str:
        return self.name or f"column {self.place + 1}"


def array_of(path: Path, columns: list[Column], labelled: bool, remarks: list[str]) -> StoredArray:
    """labelled: the first column holds labels or row numbers."""
    body = columns[labelled:]
    joined = _joined(body)
    kept = _channel(path, joined or body)
    if joined and not all(column.is_complex for column in kept):
        joined, kept = [], body
    for column in kept:
        if column.fault:
            raise InputError(f"channel.path: {column.fault}")
    if (ordered := _by_number(kept)) != kept:
        kept, remarks = ordered, [*remarks, "with the columns in the order of their numbers"]
    others = [column for column in joined or body if column not in kept]
    values = np.stack([column.values for column in kept], 1)
    values = values if values.imag.any() else values.real
    indices = [column for column in others if column.is_whole] if len(kept) == 1 else []
    if len(indices) > 1:
        values = _gridded(path, indices, values[:, 0])
        others = [column for column in others if column not in indices]
    axes = tuple(column.family.removesuffix("s") for column in indices) * (len(indices) > 1)
    remarks = remarks + ["without its first column"] * labelled
    remarks += [f"without {', '.join(column.label for column in others)}"] * bool(others)
    remarks += ["with real and imaginary columns joined"] * bool(joined)
    remarks += [f"with the axes {', '.join(axes)}"] * bool(axes)
    return replace(in_memory(values, matlab=True, remark=", ".join(remarks)), axes=axes)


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
        column.family
        for column in columns
        for pair in found
        if column.name in (pair.real, pair.imaginary)
    }
    alone = any(c.family in halves and not c.is_complex for c in named.values())
    return [] if alone else list(named.values())


def _channel(path: Path, columns: list[Column]) -> list[Column]:
    complex_ones = [column for column in columns if column.is_complex]
    families = Counter(column.family for column in complex_ones or columns)
    if not complex_ones:
        alike = [column for column in columns if families[column.family] > 1]
        return alike if 2 * len(alike) > len(columns) else columns
    # Names tell only where the complex columns share theirs.
    if "" not in families and (len(families) == 1 or len(families) < len(complex_ones)):
        return [column for column in columns if column.family in families]
    unlike = [c for c in columns if not (c.is_complex or c.fault) and np.ptp(c.values.real) > 0]
    largest = max(np.abs(column.values).max() for column in complex_ones)
    # A single real column of the others' size is the antenna that their phases refer to.
    if len(unlike) > 1 or (unlike and np.abs(unlike[0].values).max() > 2 * largest):
        raise InputError(
            f"channel.path: in {path}, {', '.join(column.label for column in unlike)} holds real "
            "numbers beside complex ones. If that is not the channel, delete it. If it is, add a "
            "header that names all the columns alike, such as h0,h1,h2"
        )
    return columns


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
