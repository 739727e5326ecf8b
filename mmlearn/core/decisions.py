"""A decision, and the checks on what goes into one and on what comes out."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from mmlearn.core.errors import InputError
from mmlearn.core.system import System


class _Picks(NamedTuple):
    users: Tensor
    beams: Tensor | None = None
    candidates: Tensor | None = None


class Decision(_Picks):
    """What a scheduler returns when it has more to say than its users. It unpacks into three.

    users: int64 [drops, S], padded with -1.
    beams: int64 [drops, N], from a scheduler that chooses the DFT beams too.
    candidates: int64 [drops, S], the size of the candidate set at each step.
    margins_db: [drops, K], by how much the link lowers each user's estimated SINR before it
        chooses an MCS. They take the place of the outer loop's.
    """

    margins_db: Tensor | None = None

    def __new__(
        cls,
        users: Tensor,
        beams: Tensor | None = None,
        candidates: Tensor | None = None,
        *,
        margins_db: Tensor | None = None,
    ) -> Self:
        decision = super().__new__(cls, users, beams, candidates)
        decision.margins_db = margins_db
        return decision

    def _replace(self, **changes: Any) -> Self:
        picks = {name: changes.pop(name, value) for name, value in self._asdict().items()}
        decision = type(self)(**picks)
        vars(decision).update(vars(self), **changes)
        return decision


def moved(decision: Decision, device: torch.device) -> Decision:
    """The decision with its tensors on `device`, and contiguous, as the kernels need them."""
    held = decision._asdict() | {"margins_db": decision.margins_db}
    given = {name: values for name, values in held.items() if values is not None}
    if all(values.device == device and values.is_contiguous() for values in given.values()):
        return decision
    return decision._replace(**{name: x.to(device).contiguous() for name, x in given.items()})


def joined(decisions: Sequence[Decision], join: Callable[[list[Tensor]], Tensor]) -> Decision:
    """One decision from several on different rows. join: puts their tensors together."""

    def field(name: str) -> Any:
        parts = [part for each in decisions if (part := getattr(each, name)) is not None]
        return join(parts) if parts else None

    return Decision(*map(field, Decision._fields), margins_db=field("margins_db"))


def require_finite(name: str, values: Tensor | None) -> None:
    """Torch would pick a NaN user where a kernel skips it, so neither is given one."""
    if values is None:
        return
    # One BLAS call clears nearly every input, in a small part of a compiled decision's time.
    if values.is_cpu and values.dtype is not torch.bfloat16:
        array = values.numpy(force=True)
        if math.isfinite(np.vdot(array, array).real):
            return
    if not values.isfinite().all():
        place = (~values.isfinite()).nonzero()[0].tolist()
        raise InputError(f"{name} holds NaN or infinity, first at {place}")


def check_decision(owner: str, answer: object, rows: int, system: System) -> Decision:
    """`answer` as a `Decision`, if its users and beams are in range, distinct and complete."""
    decision = answer if isinstance(answer, Decision) else Decision(answer)  # type: ignore[arg-type]
    _check_indices(owner, "user", decision.users, (rows, system.scheduled), -1, system.users)
    if decision.beams is not None:
        _check_indices(owner, "beam", decision.beams, (rows, system.rf_chains), 0, system.antennas)
    if (margins := decision.margins_db) is not None:
        shape = (rows, system.users)
        if not (
            isinstance(margins, Tensor) and margins.shape == shape and not margins.is_complex()
        ):
            raise InputError(f"{owner} must return margins_db as a real tensor {list(shape)}")
        require_finite(f"margins_db of {owner}", margins)
    return decision


def _check_indices(
    owner: str, noun: str, indices: object, shape: tuple[int, int], lowest: int, count: int
) -> None:
    if not isinstance(indices, Tensor) or indices.dtype != torch.int64:
        found = indices.dtype if isinstance(indices, Tensor) else type(indices).__name__
        raise InputError(f"{owner} must return its {noun}s as an int64 tensor, not {found}")
    if indices.shape != shape:
        raise InputError(
            f"{owner} returned the wrong count of {noun}s: shape {list(indices.shape)}, "
            f"not {list(shape)}" + (" (pad with -1)" if lowest < 0 else "")
        )
    # For a few drops, Python has checked them all in the time that one call of torch takes.
    for row in indices.tolist():
        if min(row) < lowest or max(row) >= count:
            outside = next(index for index in row if not lowest <= index < count)
            raise InputError(
                f"{owner} returned {noun} {outside}, outside the range {lowest} to {count - 1}"
            )
        if len(set(row)) + max(0, row.count(-1) - 1) < len(row):
            twice = min(index for index in row if index >= 0 and row.count(index) > 1)
            raise InputError(f"{owner} returned a duplicate: {noun} {twice} twice in a drop")
