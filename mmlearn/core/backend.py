"""Whether torch or a compiled kernel does the work. Torch is the definition."""

import importlib
import os
from collections.abc import Callable
from functools import cache
from types import ModuleType
from typing import TypeVar

import torch
from torch import Tensor

from mmlearn.core.errors import InputError, require_choice

BACKENDS = ("auto", "torch", "compiled")
_DOUBLE = (torch.float64, torch.complex128)
_Method = TypeVar("_Method", bound=Callable)


def has_kernel(schedule: _Method) -> _Method:
    """Mark a `schedule` method that runs a kernel when `backend_for` says "compiled".

    The mark is on the method, so a subclass that overrides it runs on torch and is labelled so.
    """
    vars(schedule)["has_kernel"] = True
    return schedule


@cache
def kernels(name: str) -> ModuleType:
    """A module of `mmlearn.kernels`, imported at first use because Numba is slow to import."""
    return importlib.import_module(f"mmlearn.kernels.{name}")


@cache
def _numba_is_off() -> bool:
    """Kernels are made of vector instructions, which Python cannot run. Numba reads this once."""
    return os.environ.get("NUMBA_DISABLE_JIT", "0").strip() not in ("", "0")


def choose_backend(wanted: str, data: Tensor) -> str:
    """What runs on `data` where a kernel exists. Kernels take single precision on the CPU."""
    if wanted == "torch":
        return "torch"
    require_choice("backend", wanted, BACKENDS)
    if data.is_cpu and data.dtype not in _DOUBLE:
        if not _numba_is_off():
            return "compiled"
        if wanted == "compiled":
            raise InputError("backend=compiled cannot run with NUMBA_DISABLE_JIT set: unset it")
    if wanted == "compiled":
        raise InputError(
            f"backend=compiled needs precision=single and device=cpu, not {data.dtype} on "
            f"{data.device}: set backend=auto"
        )
    return "torch"
