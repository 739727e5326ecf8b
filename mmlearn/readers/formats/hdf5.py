"""HDF5, read in chunks: plain, MATLAB's (MAT v7.3) and Octave's.

MATLAB and Octave write column-major, so HDF5 shows their axes reversed.
"""

from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mmlearn.readers.stored import (
    NUMBER_KINDS,
    SPARSE_MATLAB,
    Index,
    Node,
    StoredArray,
    cells,
    in_memory,
    pairs,
    struct_array,
)

_MATLAB_NUMBERS = {"double", "single"} | {f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64)}
_EMPTY = in_memory(np.empty((0, 0)), matlab=True)


def read(path: Path, matlab: bool) -> Node:
    with h5py.File(path, "r") as file:
        return _Reader(path, file, matlab).node(file)


class _Reader:
    def __init__(self, path: Path, file: h5py.File, matlab: bool) -> None:
        self._path, self._file, self._matlab = path, file, matlab
        self._known: dict[int, Node] = {}

    def node(self, item: Any) -> Node:
        # An object may be linked twice, or from inside itself.
        key = h5py.h5o.get_info(item.id).addr
        if key not in self._known:
            self._known[key] = None
            if isinstance(item, h5py.Group):
                self._known[key] = self._group(item)
            elif isinstance(item, h5py.Dataset) and item.shape is not None:
                self._known[key] = self._dataset(item)
        return self._known[key]

    def _members(self, group: h5py.Group) -> dict[str, Node]:
        """Links to other files are not followed."""
        own = [name for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink)]
        return {name: self.node(group[name]) for name in own}

    def _group(self, group: h5py.Group) -> Node:
        if "OCTAVE_EMPTY_MATRIX" in group.attrs:
            return _EMPTY
        if "OCTAVE_NEW_FORMAT" in group.attrs:
            return self._octave(group["type"][()].decode(), group["value"])
        if "MATLAB_sparse" in group.attrs:
            return SPARSE_MATLAB
        members = self._members(group)
        # A struct array's fields are references with no class. A scalar struct's cells have one.
        if _matlab_class(group) == "struct" and not any(_matlab_class(group[m]) for m in members):
            return struct_array(members)
        return members

    def _dataset(self, dataset: h5py.Dataset) -> Node:
        matlab_class = _matlab_class(dataset)
        reverse = self._matlab or bool(matlab_class)
        if dataset.attrs.get("MATLAB_empty"):
            return _EMPTY
        if reverse and h5py.check_ref_dtype(dataset.dtype) is h5py.Reference:
            items = [self.node(self._file[ref]) if ref else None for ref in np.ravel(dataset[()])]
            return cells(dataset.shape[::-1], items)
        if matlab_class and matlab_class not in _MATLAB_NUMBERS:
            return None
        return self._array(dataset, reverse)

    def _octave(self, kind: str, value: Any) -> Node:
        if "sparse" in kind:
            return SPARSE_MATLAB
        if kind == "cell":
            items = [self.node(value[f"_{n}"]) for n in sorted(_cell_numbers(value), key=int)]
            return cells(value["dims"][()][::-1].tolist(), items)
        if kind.endswith("struct"):
            members = self._members(value)
            return struct_array(members) if kind == "struct" else members
        is_number = kind.endswith(("matrix", "scalar")) and "bool" not in kind
        array = self._array(value, True) if is_number and isinstance(value, h5py.Dataset) else None
        return array and replace(array, remark="as Octave's size shows it")

    def _array(self, dataset: h5py.Dataset, reverse: bool) -> StoredArray | None:
        names = dataset.dtype.names or ()
        fields = next(iter(pairs(names)), None) if len(names) == 2 else None
        if not fields and dataset.dtype.kind not in NUMBER_KINDS:
            return None
        path, reference = self._path, dataset.ref

        def fetch(index: Index) -> np.ndarray:
            with h5py.File(path, "r") as file:
                values = file[reference][index[::-1] if reverse else index]
            if fields:
                parts, values = values, np.empty(values.shape, np.complex128)
                values.real, values.imag = parts[fields.real], parts[fields.imaginary]
            return values.T if reverse else values

        shape = dataset.shape[::-1] if reverse else dataset.shape
        return StoredArray(shape, bool(fields) or dataset.dtype.kind == "c", fetch, reverse)


def _matlab_class(item: Any) -> str:
    return np.asarray(item.attrs.get("MATLAB_class", "")).astype(str).item()


def _cell_numbers(group: h5py.Group) -> list[str]:
    return [name[1:] for name in group if name.startswith("_")]
