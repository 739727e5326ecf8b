"""Noticing that code has changed, by whether it gives the same numbers again.

A probe is a small fixed piece of work. Its outputs count as the same if they agree to 0.1%.
"""

import random
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

# A probe runs the code, and returns tensors, numbers or lists of numbers by name.
Probe = Callable[[], Mapping[str, Any]]
Record = dict[str, list[float]]

_KEPT = 64
# Far above another machine's rounding in single precision.
_TOLERANCE = 1e-3


def record_of(probe: Probe) -> Record:
    """A sample of the probe's outputs. A probe that fails has none: real work reports the fault."""
    try:
        with _seeded(), warnings.catch_warnings(action="ignore"):
            return {name: _sample(values) for name, values in probe().items()}
    except Exception:
        return {}


def has_changed(earlier: Record, probe: Probe) -> bool:
    """Code that does not even agree with itself draws unseeded numbers, and cannot be judged."""
    now = record_of(probe)
    return not _agree(earlier, now) and _agree(now, record_of(probe))


def same_figure(saved: Any, now: Any) -> bool:
    """Whether two means, or lists of them, agree. A result file has infinity as text."""
    old, new = np.array(saved, float), np.array(now, float)
    return old.shape == new.shape and np.allclose(old, new, 1e-4, 1e-6, equal_nan=True)


def _sample(values: Any) -> list[float]:
    """Some of the values, and the mean size of all."""
    tensor = torch.as_tensor(values).detach().cpu().resolve_conj()
    tensor = torch.view_as_real(tensor) if tensor.is_complex() else tensor
    flat = tensor.double().flatten().nan_to_num(0, 0, 0)
    # A prime stride, so that the sample does not stay in one column.
    places = torch.arange(min(_KEPT, len(flat))) * 104_729 % max(len(flat), 1)
    return [*flat[places].tolist(), float(flat.abs().mean().nan_to_num())]


def _agree(earlier: Record, now: Record) -> bool:
    def close(old: list[float], new: list[float]) -> bool:
        typical = float(np.median([abs(value) for value in old if value] or [0]))
        return len(old) == len(new) and np.allclose(new, old, _TOLERANCE, _TOLERANCE * typical)

    return all(close(values, now.get(name, [])) for name, values in earlier.items())


@contextmanager
def _seeded() -> Iterator[None]:
    """A user's code may draw from the global generators, which end as they were."""
    python, numpy = random.getstate(), np.random.get_state()  # noqa: NPY002
    try:
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)
            random.seed(0)
            np.random.seed(0)  # noqa: NPY002
            yield
    finally:
        random.setstate(python)
        np.random.set_state(numpy)  # noqa: NPY002
