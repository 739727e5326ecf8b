"""MAT files of version 4 to 7. Version 7.3 is HDF5."""

import math
import struct
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import loadmat, whosmat
from scipy.io.matlab import MatlabFunction, MatlabOpaque
from scipy.sparse import issparse

from mmlearn.readers.stored import (
    NUMBER_KINDS,
    SPARSE_MATLAB,
    Node,
    Unread,
    cells,
    check_size,
    in_memory,
)

_OBJECT = Unread("a MATLAB object, such as a table; save its numbers as a plain array")


def recognises(start: bytes) -> bool:
    is_version5 = start.startswith(b"MATLAB") or start[124:128] in (b"\0\1IM", b"\1\0MI")
    return is_version5 or _is_version4(start)


def _is_version4(start: bytes) -> bool:
    """It has no signature, only a header: a type code, two sizes, a flag and a name's length."""
    if len(start) < 20:
        return False
    for order, machine in (("<", 0), (">", 1000)):
        code, rows, columns, imaginary, length = struct.unpack(f"{order}5i", start[:20])
        plausible = 0 <= code - machine <= 52 and min(rows, columns) >= 0 and imaginary in (0, 1)
        if plausible and length > 1 and start[19 + length : 20 + length] == b"\0":
            return True
    return False


def read(path: Path) -> Node:
    # The listing does not say what is complex, so count every element as a complex double.
    listed = sum(16 * math.prod(shape) for _, shape, _ in whosmat(path, appendmat=False))
    check_size(path, max(listed, path.stat().st_size))
    variables = loadmat(path, appendmat=False)
    return {name: _node(value) for name, value in variables.items() if not name.startswith("__")}


def _node(value: Any) -> Node:
    if issparse(value):
        return SPARSE_MATLAB
    if isinstance(value, MatlabOpaque):
        return _OBJECT
    if isinstance(value, np.void):
        return {field: _node(value[field]) for field in value.dtype.names or ()}
    if not isinstance(value, np.ndarray) or isinstance(value, MatlabFunction):
        return None
    if value.dtype.kind in NUMBER_KINDS:
        return in_memory(value, matlab=True)
    if value.dtype.kind in "OV":
        return cells(value.shape, [_node(item) for item in value.flatten("F")])
    return None
