"""A decision, and the checks on what goes into one and on what comes out."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mmlearn.core.drops import Drops
from mmlearn.core.errors import InputError, suggestion
from mmlearn.core.system import System

# The outputs that built-in parts read, each [drops, K].
_BY_USER = ("margins_db", "power_db")


class Decision:
    """What a scheduler returns when it has more to say than its users. It unpacks into three.

    users: int64 [drops, S], padded with -1.
    beams: int64 [drops, N], from a scheduler that chooses the DFT beams too.
    candidates: int64 [drops, S], the size of the candidate set at each step.

    Any further keyword is an *output*: a real tensor [drops, ...], such as one number for each user
    or for each RF chain. It becomes an attribute and an entry of `outputs`, and reaches the air,
    the metrics and the trace. The built-in parts read these two:

    margins_db: [drops, K], by how much the link lowers each user's estimated SINR before it
        chooses an MCS. They take the place of the outer loop's.
    power_db: [drops, K], added to the power that each user would send with, up to its maximum.
    """

    # An output that was assigned later would reach no part, so that is an error.
    __slots__ = ("beams", "candidates", "outputs", "users")

    def __init__(
        self,
        users: Tensor,
        beams: Tensor | None = None,
        candidates: Tensor | None = None,
        **outputs: Tensor | None,
    ) -> None:
        self.users, self.beams, self.candidates = users, beams, candidates
        self.outputs = {name: values for name, values in outputs.items() if values is not None}
        for name, values in self.outputs.items():
            # `check_decision` sees to the built-in ones, and can name the scheduler.
            if name not in _BY_USER and not _is_output(values, users):
                raise InputError(
                    f"the output {name} must be a real tensor with a row for each drop"
                )

    @property
    def margins_db(self) -> Tensor | None:
        return self.outputs.get("margins_db")

    @property
    def power_db(self) -> Tensor | None:
        return self.outputs.get("power_db")

    def picks(self) -> dict[str, Any]:
        """The users, the beams and the candidates, by name."""
        return {"users": self.users, "beams": self.beams, "candidates": self.candidates}

    def replace(self, **changes: Tensor | None) -> "Decision":
        """A copy with other picks or outputs. None takes an output away."""
        return Decision(**{**self.picks(), **self.outputs, **changes})

    def __getattr__(self, name: str) -> Tensor:
        # While a copy is being made, `outputs` itself is still missing.
        if name == "outputs" or name not in self.outputs:
            raise AttributeError(f"this decision has no {name}")
        return self.outputs[name]

    def __iter__(self) -> Iterator[Any]:
        return iter(self.picks().values())

    def __repr__(self) -> str:
        return f"Decision({self.picks() | self.outputs})"


def _is_output(values: object, users: Any) -> bool:
    if not isinstance(values, Tensor) or values.is_complex():
        return False
    return values.shape[:1] == np.shape(users)[:1]


def at_chosen_powers(drops: Drops, decision: Decision) -> Drops:
    """The drops with each user's channel at the power that the decision gives it."""
    if decision.power_db is None:
        return drops
    headroom_db = drops.get("headroom_db")
    change_db = decision.power_db.nan_to_num(0)
    most_db = torch.zeros_like(change_db) if headroom_db is None else headroom_db
    return drops.attenuated(-change_db.minimum(most_db))


def moved(decision: Decision, device: torch.device) -> Decision:
    """The decision with its tensors on `device`, and contiguous, as the kernels need them."""
    held = decision.picks() | decision.outputs
    given = {name: values for name, values in held.items() if values is not None}
    if all(values.device == device and values.is_contiguous() for values in given.values()):
        return decision
    return decision.replace(**{name: x.to(device).contiguous() for name, x in given.items()})


def joined(decisions: Sequence[Decision], join: Callable[[list[Tensor]], Tensor]) -> Decision:
    """One decision from several on different rows. join: puts their tensors together."""

    def field(name: str) -> Any:
        parts = [part for each in decisions if (part := getattr(each, name)) is not None]
        return join(parts) if parts else None

    return Decision(*map(field, decisions[0].picks()), **_joined_outputs(decisions, join))


def _joined_outputs(
    decisions: Sequence[Decision], join: Callable[[list[Tensor]], Tensor]
) -> dict[str, Tensor]:
    """Each output of any of the decisions. It is NaN in the rows of those that lack it."""
    given = [decision.outputs for decision in decisions]
    outputs = {}
    for name, like in {name: x for own in given for name, x in own.items()}.items():
        if any(own[name].shape[1:] != like.shape[1:] for own in given if name in own):
            raise InputError(f"the output {name} has different shapes in different decisions")
        parts = []
        for own, decision in zip(given, decisions, strict=True):
            shape = (len(decision.users), *like.shape[1:])
            parts.append(own[name] if name in own else like.float().new_full(shape, math.nan))
        outputs[name] = join(parts)
    return outputs


class Outputs:
    """The outputs of the decisions of one slot, with those of all copies of a cell in one tensor.

    unread: the names that no part has asked for.
    """

    def __init__(self, decisions: Sequence[Decision], subcarriers: int) -> None:
        rows = sum(len(decision.users) for decision in decisions)
        self._rows, self._device = (rows // subcarriers, subcarriers), decisions[0].users.device
        self._given = _joined_outputs(decisions, torch.cat)
        self.unread = self._given.keys() - _BY_USER

    def __contains__(self, name: str) -> bool:
        return name in self._given

    def get(self, name: str, default: Tensor) -> Tensor:
        """[drops, subcarriers, ...]: the output, and `default` [...] where none was given."""
        default = torch.as_tensor(default, device=self._device)
        if name not in self._given:
            return default.expand(*self._rows, *default.shape).clone()
        self.unread.discard(name)
        values = self._given[name].unflatten(0, self._rows)
        if values.shape[2:] != default.shape:
            raise InputError(
                f"the output {name} must be [drops, {', '.join(map(str, default.shape))}], but a "
                f"scheduler gave {list(self._given[name].shape)}"
            )
        return values.where(~values.isnan(), default)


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
    shape = (rows, system.users)
    for name, values in decision.outputs.items():
        if name in _BY_USER and not (_is_output(values, decision.users) and values.shape == shape):
            raise InputError(f"{owner} must return {name} as a real tensor {list(shape)}")
        require_finite(f"{name} of {owner}", values)
        if name not in _BY_USER and (hint := suggestion(name, _BY_USER, 0.85)):
            raise InputError(f"{owner} returned {name}, which no part reads{hint}")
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
