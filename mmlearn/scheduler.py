"""The base class of every scheduler, and the checks on what one returns."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from mmlearn.backend import BACKENDS, choose_backend
from mmlearn.drops import FIELDS, Drops
from mmlearn.errors import InputError, require_choice
from mmlearn.system import System

if TYPE_CHECKING:
    from mmlearn.cell.scenario import Scenario


class Decision(NamedTuple):
    """What a scheduler returns when it has more to say than its users.

    users: int64 [drops, S], padded with -1.
    beams: int64 [drops, N], from a scheduler that chooses the DFT beams too.
    candidates: int64 [drops, S], the size of the candidate set at each step.
    """

    users: Tensor
    beams: Tensor | None = None
    candidates: Tensor | None = None


class Scheduler(ABC):
    """Chooses at most S users in each drop. A subclass writes `schedule`; callers call the object.

    `needs` names the fields of `Drops` that it cannot do without, and `uses` those that it takes
    where they exist. It is handed no others.
    """

    needs: tuple[str, ...] = ("channel",)
    uses: tuple[str, ...] = ()
    # A bound sets this: each of its users is scored as if no other were transmitting.
    scored_alone: bool = False
    # A learned scheduler keeps the `Channels.fingerprint` of its data, and is not tested on it.
    trained_on: Mapping[str, Any] | None = None
    # "auto" takes a kernel where it can; "compiled" refuses drops that it cannot take.
    backend: str = "auto"

    @abstractmethod
    def schedule(self, drops: Drops, system: System) -> Tensor | Decision:
        """int64 [drops, S] user indices, padded with -1."""

    def tuning_grid(self, drops: Drops, system: System) -> Mapping[str, Sequence[Any]]:
        """The values to try for each attribute that is still to be tuned, cheapest first."""
        return {}

    def adapted_to(self, scenario: "Scenario") -> "Scheduler":
        """Itself, or a changed copy, for the conditions of a comparison. It is asked first."""
        return self

    def obstacle(self, drops: Drops, system: System) -> str | None:
        """Why this scheduler cannot run on such drops, or None if it can."""
        if unknown := [name for name in (*self.needs, *self.uses) if name not in FIELDS]:
            raise InputError(
                f"{type(self).__name__} asks for {unknown}; `needs` and `uses` are tuples of: "
                + ", ".join(FIELDS)
            )
        missing = [FIELDS[name] for name in self.needs if name not in drops]
        return f"it needs {' and '.join(missing)}, not known here" if missing else None

    def batch_size(self, system: System) -> int:
        """The most drops to hand to `schedule` at once. Smaller batches can stay in the cache."""
        return 256

    def backend_for(self, drops: Drops, system: System) -> str:
        """What `schedule` runs on for such drops: "torch" or "compiled"."""
        if not hasattr(self.schedule, "has_kernel"):
            require_choice("backend", self.backend, BACKENDS)
            return "torch"
        data = drops.get(self.needs[0]) if self.needs else None
        return choose_backend(self.backend, drops.seeds if data is None else data)

    def warm_up(self, drops: Drops, system: System) -> None:
        """Compile or load the kernels that such drops need, so that no timing includes it."""
        if self.backend_for(drops, system) == "compiled":
            trial = copy.copy(self)
            for name, values in self.tuning_grid(drops, system).items():
                setattr(trial, name, values[0])
            trial.decide(drops[: system.subcarriers], system)

    def decide(self, drops: Drops, system: System) -> Decision:
        """Run `schedule` on the declared knowledge, and check its answer."""
        if reason := self.obstacle(drops, system):
            raise InputError(f"{type(self).__name__} cannot run: {reason}")
        known = drops.only((*self.needs, *self.uses))
        channel = known.get("channel")
        if channel is not None and channel.shape[1:] != (system.users, system.rf_chains):
            raise InputError(
                f"the channel has shape {list(channel.shape)}, but system.users and "
                f"system.rf_chains ask for [drops, {system.users}, {system.rf_chains}]"
            )
        rows = len(known)
        size = self._rows_at_once(known, system) if rows > 1 else 1
        if rows <= size:
            return self._decide_batch(known, system)
        parts = [self._decide_batch(known[i : i + size], system) for i in range(0, rows, size)]
        users, beams, candidates = zip(*parts, strict=True)
        return Decision(torch.cat(users), _join(beams), _join(candidates))

    def __call__(self, drops: Drops, system: System) -> Tensor:
        """int64 [drops, S]: the chosen users, padded with -1."""
        return self.decide(drops, system).users

    def _rows_at_once(self, drops: Drops, system: System) -> int:
        return max(1, self.batch_size(system))

    def _decide_batch(self, drops: Drops, system: System) -> Decision:
        with torch.set_grad_enabled(False):
            answer = self.schedule(drops, system)
        users, beams, candidates = answer if isinstance(answer, Decision) else Decision(answer)
        name = type(self).__name__
        _check_indices(name, "user", users, (len(drops), system.scheduled), -1, system.users)
        if beams is not None:
            if "beamspace" not in self.needs:
                raise InputError(f"{name} returned beams, so 'beamspace' must be in its `needs`")
            _check_indices(name, "beam", beams, (len(drops), system.rf_chains), 0, system.antennas)
        if not (users.is_cpu and drops.seeds.is_cpu):
            users = users.to(drops.device)
        return Decision(users.contiguous(), beams, candidates)


class Bound(Scheduler):
    """Not a schedule: a comparison hands it the true drops, and takes the rates that it states."""

    scored_alone = True

    @abstractmethod
    def rates(self, drops: Drops, users: Tensor, system: System) -> Tensor:
        """[drops, S], for the users that it chose."""


def _join(parts: Sequence[Tensor | None]) -> Tensor | None:
    present = [part for part in parts if part is not None]
    return torch.cat(present) if present else None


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
    # For one drop, Python sees that all is well in less time than one call of torch takes.
    if shape[0] == 1:
        (row,) = indices.tolist()
        distinct = len(set(row)) + max(0, row.count(-1) - 1) == len(row)
        if distinct and lowest <= min(row) and max(row) < count:
            return
    outside = indices[(indices < lowest) | (indices >= count)]
    if len(outside):
        raise InputError(
            f"{owner} returned {noun} {int(outside[0])}, outside the range {lowest} to {count - 1}"
        )
    ordered = indices.sort().values
    repeated = ordered[:, 1:][(ordered.diff() == 0) & (ordered[:, 1:] >= 0)]
    if len(repeated):
        raise InputError(f"{owner} returned a duplicate: {noun} {int(repeated[0])} twice in a drop")
