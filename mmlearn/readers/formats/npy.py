"""NumPy's NPY, read in chunks, and NPZ."""

import math
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from mmlearn.readers.stored import (
    NUMBER_KINDS,
    Index,
    Node,
    StoredArray,
    Unread,
    check_size,
    held_whole,
)


def read_npy(path: Path) -> Node:
    with path.open("rb") as file:
        shape, dtype = _header(file)

    def fetch(index: Index) -> np.ndarray:
        # Mapped anew each time, so that pages already read are let go.
        return np.array(np.load(path, mmap_mode="r", allow_pickle=False)[index])

    if dtype.hasobject:
        return _pickled(f"np.load({str(path)!r}, allow_pickle=True)", shape)
    return _numbers(shape, dtype, fetch) or Unread(f"an array of {dtype}, not of numbers")


def read_npz(path: Path, archive: zipfile.ZipFile) -> Node:
    members = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
    if {"format", "shape", "data"} <= set(members) and {"indptr", "row", "offsets"} & set(members):
        return Unread(
            "a sparse matrix. Save it with "
            f"np.save('H.npy', scipy.sparse.load_npz({str(path)!r}).toarray())"
        )
    return {name: _member(path, archive, name) for name in members}


def _member(path: Path, archive: zipfile.ZipFile, name: str) -> Node:
    with archive.open(f"{name}.npy") as file:
        shape, dtype = _header(file)

    def load() -> np.ndarray:
        check_size(path, math.prod(shape) * dtype.itemsize)
        with np.load(path, allow_pickle=False) as contents:
            return contents[f"{name}.npy"]

    if dtype.hasobject:
        return _pickled(f"np.load({str(path)!r}, allow_pickle=True)[{name!r}]", shape)
    return _numbers(shape, dtype, held_whole(load))


def _header(file: Any) -> tuple[tuple[int, ...], np.dtype]:
    npy = np.lib.format
    read = npy.read_array_header_1_0 if npy.read_magic(file)[0] == 1 else npy.read_array_header_2_0
    shape, _, dtype = read(file)
    return shape, dtype


def _numbers(shape: tuple[int, ...], dtype: np.dtype, fetch: Callable[[Index], np.ndarray]) -> Node:
    """An array, or one for each field of a structured array."""
    if dtype.kind in NUMBER_KINDS:
        return StoredArray(shape, dtype.kind == "c", fetch)

    def field(name: str) -> Node:
        return _numbers(shape, dtype[name], lambda index: fetch(index)[name])

    return {name: field(name) for name in dtype.names or ()}


def _pickled(load: str, shape: tuple[int, ...]) -> Unread:
    line = f"np.save('H.npy', np.array({load}.tolist()))"
    if not shape:
        line = f"np.savez('H.npz', **{load}.item())"
    what = "array of objects" if shape else "dict or other object"
    return Unread(f"a pickled {what}, and nothing is unpickled. If you trust it, run {line}")
