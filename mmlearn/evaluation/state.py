"""Noticing a scheduler that keeps state on itself, where it outlives the drop."""

import io
import pickle
from typing import Any

from mmlearn.core.parts import is_built_in
from mmlearn.scheduling.scheduler import Scheduler


class _Pickler(pickle.Pickler):
    def persistent_id(self, value: Any) -> str | None:
        """Code, and what our own objects cache, are no state of the user's."""
        code = callable(value) and hasattr(value, "__qualname__")
        ours = is_built_in(type(value)) and not isinstance(value, Scheduler)
        return type(value).__name__ if code or ours else None


def snapshot(scheduler: Scheduler) -> dict[str, int]:
    """A hash of each attribute, to compare with a later one. A wrapper's covers what it wraps."""
    hashes: dict[str, int] = {}
    for name, value in vars(scheduler).items():
        if isinstance(value, Scheduler):
            hashes |= snapshot(value)
            continue
        pickler = _Pickler(file := io.BytesIO())
        # Equal values must give equal bytes, whichever of their parts are one object.
        pickler.fast = True
        try:
            pickler.dump(value)
            hashes[name] = hash(file.getvalue())
        except Exception:  # Whatever cannot be pickled can still be seen to be replaced.
            hashes[name] = id(value)
    return hashes
