"""What every reader returns: a tree of dicts and `Cells`, whose leaves are arrays."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import TypeAlias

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
    def fetch(index: Index) -> np.ndarray:
        return values[index]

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
