"""What every reader returns: a tree of dicts and `Cells`, whose leaves are arrays.

Real and imaginary parts that were saved apart are found by their names, and joined.
"""

import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np

from mmlearn.core.errors import InputError

# NPY and HDF5 are read in chunks, at any size. The other formats are held whole.
MAX_WHOLE_BYTES = 4 * 2**30
NUMBER_KINDS = "cfiu"
WAY_IN = (
    "Load it yourself, and pass the array to mmlearn.ArrayChannels(array, axes=[...]), or name "
    "a function that returns it with channel=array channel.array._target_=my_module.load"
)

Index = tuple[int | slice | np.ndarray, ...]
_WORDS = (
    ("real", "imag"),
    ("real", "imaginary"),
    ("real", "img"),
    ("real", "im"),
    ("re", "im"),
    ("r", "i"),
    ("i", "q"),
    ("inphase", "quadrature"),
    ("in_phase", "quadrature"),
)


@dataclass(frozen=True)
class StoredArray:
    """A numeric array, with its axes in the order in which its author saw them.

    `fetch` takes one slice an axis, or for at most one axis an ascending array of indices.
    matlab: MATLAB drops trailing axes of length 1 when it saves.
    stacked: for each leading axis that runs over cells or files, their name.
    joined: it is made of two real arrays.
    part_of: the name of the stacked or joined array that holds this one.
    remark: what the reader did that the user should know.
    axes: the names of the axes, if the file gives them.
    """

    shape: tuple[int, ...]
    is_complex: bool
    fetch: Callable[[Index], np.ndarray]
    matlab: bool = False
    stacked: tuple[str, ...] = ()
    joined: bool = False
    part_of: str | None = None
    remark: str = ""
    axes: tuple[str, ...] = ()

    def describe(self) -> str:
        remark = f" ({self.remark})" if self.remark else ""
        return f"{list(self.shape)} {'complex' if self.is_complex else 'real'}{remark}"


@dataclass(frozen=True)
class Unread:
    """Something intact that is not read: what it is, and how to save it so that it would be.

    members: the arrays of a row of cells or files, if only their unequal shapes keep them apart.
    """

    remark: str
    part_of: str | None = None
    members: tuple[StoredArray, ...] = ()

    def describe(self) -> str:
        return f"({self.remark})"


@dataclass(frozen=True)
class Cells:
    """A cell or struct array, or a list. Items are in column-major order, counted from `first`."""

    shape: tuple[int, ...]
    items: Sequence["Node"]
    first: int = 1


Entry: TypeAlias = StoredArray | Unread
Node: TypeAlias = Entry | Cells | Mapping[str, "Node"] | None

SPARSE_MATLAB = Unread("a sparse matrix; in MATLAB or Octave, run H = full(H); save -v7 H.mat H")


def is_internal(name: str) -> bool:
    """MAT v7.3 keeps what is inside cells and objects under names that its author never sees."""
    return name.startswith(("#refs#", "#subsystem#"))


def cells(shape: Sequence[int], items: Sequence[Node]) -> Node:
    """MATLAB's cells. A single one stands for what it holds."""
    if len(items) != math.prod(shape):
        raise ValueError(f"{len(items)} of {math.prod(shape)} cells are there")
    return items[0] if len(items) == 1 else Cells(tuple(shape), items)


def struct_array(fields: Mapping[str, Node]) -> Node:
    """A struct array from a file that keeps each field as cells of its own."""
    columns = {name: field for name, field in fields.items() if isinstance(field, Cells)}
    if not columns or len(columns) < len(fields):
        return fields
    rows = zip(*(column.items for column in columns.values()), strict=True)
    shape = next(iter(columns.values())).shape
    return cells(shape, [dict(zip(columns, row, strict=True)) for row in rows])


def in_memory(values: np.ndarray, matlab: bool = False, remark: str = "") -> StoredArray:
    # Unlike a closure, this can be pickled.
    fetch = values.__getitem__
    return StoredArray(values.shape, values.dtype.kind == "c", fetch, matlab, remark=remark)


def held_whole(load: Callable[[], np.ndarray]) -> Callable[[Index], np.ndarray]:
    """A `fetch` that loads its array on first use, and keeps it."""
    loaded = cache(load)
    return lambda index: loaded()[index]


def check_size(path: Path, size: int) -> None:
    if size > MAX_WHOLE_BYTES:
        raise InputError(
            f"channel.path: {path} would take {size / 2**30:.1f} GiB at once, past the limit of "
            f"{MAX_WHOLE_BYTES / 2**30:g} GiB. Save it as NPY or HDF5, which are read in chunks."
        )


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Name the file in whatever a reader raises. Each library has exception types of its own."""
    try:
        yield
    except InputError:
        raise
    except (PermissionError, FileNotFoundError) as error:
        raise InputError(f"channel.path: {path} cannot be opened: {error.strerror}") from None
    except Exception as error:
        reason = str(error).partition("\n")[0][:200] or type(error).__name__
        raise InputError(
            f"channel.path: {path} cannot be read; it may be cut off or damaged ({reason})"
        ) from None


class Pair(NamedTuple):
    """Two names, and what they share: H_re, H_im and H."""

    real: str
    imaginary: str
    stem: str


def pairs(names: Iterable[str]) -> list[Pair]:
    """The names that differ only by a usual pair of words, such as Hr and Hi, or h.re and h.im."""
    names = list(names)
    known, by_lower_case = set(names), {name.lower(): name for name in names}
    found = {}
    for name in names:
        for real, imaginary in _WORDS:
            for match in re.finditer(real, name, re.IGNORECASE):
                before, after = name[: match.start()], name[match.end() :]
                if before[-1:].isalpha() and after[:1].islower() and len(real) < 4:
                    continue
                # H_re pairs with H_im, though h_im may be there too.
                exact = before + imaginary + after
                other = exact if exact in known else by_lower_case.get(exact.lower())
                if other is not None and other.startswith(before):
                    stem = (before.rstrip("_.- ") + after).strip("_.- ")
                    found[name, other] = Pair(name, other, stem)
    return list(found.values())


def can_join(real: Entry | None, imaginary: Entry | None) -> bool:
    return (
        isinstance(real, StoredArray)
        and isinstance(imaginary, StoredArray)
        and not (real.is_complex or imaginary.is_complex)
        and real.shape == imaginary.shape
    )


def join(real: StoredArray, imaginary: StoredArray) -> StoredArray:
    def fetch(index: Index) -> np.ndarray:
        values = real.fetch(index).astype(np.complex128)
        values.imag = imaginary.fetch(index)
        return values

    return replace(real, is_complex=True, fetch=fetch, joined=True, part_of=None)


def with_parts_joined(entries: Mapping[str, Entry]) -> dict[str, Entry]:
    """Add an array `H_re+H_im` for each pair, unless the file holds that `H` as well."""
    result = dict(entries)
    whole = {n: e for n, e in entries.items() if isinstance(e, StoredArray) and e.part_of is None}
    for real, imaginary, stem in pairs(name for name in whole if not whole[name].is_complex):
        twin = whole.get(stem)
        is_copy = twin is not None and twin.is_complex and twin.shape == whole[real].shape
        if can_join(whole[real], whole[imaginary]) and not is_copy:
            name = f"{real}+{imaginary}"
            result[name] = join(whole[real], whole[imaginary])
            result |= {half: replace(whole[half], part_of=name) for half in (real, imaginary)}
    return result
