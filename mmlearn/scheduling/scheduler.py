"""The base class of every scheduler."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from mmlearn.cell.fairness import averaging_slots
from mmlearn.cell.scenario import Scenario
from mmlearn.cell.scoring import ScoredAlone
from mmlearn.channels.source import on_all_beams
from mmlearn.core.backend import BACKENDS, choose_backend
from mmlearn.core.decisions import Decision, check_decision, joined, moved, require_finite
from mmlearn.core.drops import FOLLOW, Drops, check_field_names, lacking
from mmlearn.core.errors import InputError, require_choice, warn
from mmlearn.core.parts import overrides, refuse_hidden_settings
from mmlearn.core.system import System

_Scheduler = TypeVar("_Scheduler", bound="Scheduler")


class Scheduler(ABC):
    """Chooses at most S users in each drop. A subclass writes `schedule`; callers call the object.

    The usual aim is the set U, with |U| <= S, that has the highest sum_{k in U} w_k r_k(U). r_k(U)
    is user k's rate while all of U send, and w is `drops.weights` [drops, K], or 1 without them.
    `drops.channel` is complex [drops, K, N]. The answer is int64 [drops, S], padded with -1.

    `needs` names the fields of `Drops` that it cannot do without, and `uses` those that it takes
    where they exist. It is handed no others. Its attributes are settings: whatever it has to
    carry from one slot to the next goes into `drops.memory`.

    For example:

        class Strongest(mmlearn.Scheduler):
            def schedule(self, drops, system):
                energy = drops.channel.abs().square().sum(-1)  # [drops, K]
                return energy.topk(system.scheduled).indices

        system = mmlearn.System(antennas=16, rf_chains=8, users=12, scheduled=4)
        drops = mmlearn.DropSource(system).draw(range(3))
        users = Strongest()(drops, system)  # int64 [3, 4]
    """

    needs: tuple[str, ...] = ("channel",)
    uses: tuple[str, ...] = ()
    # A bound sets this: each of its users is scored as if no other were transmitting.
    scored_alone: bool = False
    # A bound that a rival could pass by choosing its own beams sets this, and is then left out.
    holds_only_on_given_beams: bool = False
    # A learned scheduler keeps the `Channels.fingerprint` of its data, and is not tested on it.
    trained_on: Mapping[str, Any] | None = None
    # "auto" takes a kernel where it can; "compiled" refuses drops that it cannot take.
    backend: str = "auto"
    # One that would ignore the `weights` that a wrapper gives it says so here.
    makes_own_weights: bool = False

    @abstractmethod
    def schedule(self, drops: Drops, system: System) -> Tensor | Decision:
        """int64 [drops, S] user indices, padded with -1."""

    def tuning_grid(self, drops: Drops, system: System) -> Mapping[str, Sequence[Any]]:
        """The values to try for each attribute that is still to be tuned, cheapest first."""
        return {}

    def adapted_to(self, scenario: Scenario) -> "Scheduler":
        """Itself, or a changed copy, for the conditions of a comparison. It is asked first."""
        return self

    def warm_up_slots(self, scenario: Scenario) -> int:
        """How many slots its memory needs to forget how a drop began.

        All the schedulers of a comparison play the longest warm-up that any of them asks for. By
        default, one that reads the field `throughput` asks for the warm-up of that average.
        """
        may_read = "throughput" in self.uses and scenario.slots > 1
        return averaging_slots(scenario.fairness) if may_read or "throughput" in self.needs else 0

    def under_given_weights(self) -> "Scheduler":
        """Itself, or a changed copy that heeds `weights`, for a wrapper that will set them."""
        return self

    def counting_the_band(self) -> "Scheduler":
        """Itself, or a changed copy that counts the other subcarriers' load, for `Tuned`."""
        return self

    def obstacle(self, drops: Drops, system: System) -> str | None:
        """Why this scheduler cannot run on such drops, or None if it can."""
        check_field_names(type(self).__name__, (*self.needs, *self.uses), drops)
        missing = lacking(drops, self.needs)
        return missing and f"it {missing}"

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
            grid = self.tuning_grid(drops, system)
            trial = self.with_tuned_values({name: values[0] for name, values in grid.items()})
            trial.decide(drops[: system.subcarriers].with_memory(None), system)

    def decide(self, drops: Drops, system: System) -> Decision:
        """Run `schedule` on the declared knowledge, and check its answer."""
        system = seen_by(self, drops, system)
        if reason := self.obstacle(drops, system):
            raise InputError(f"{type(self).__name__} cannot run: {reason}")
        known = drops.only((*self.needs, *self.uses))
        channel = known.get("channel")
        if channel is not None and channel.shape[1:] != (system.users, system.rf_chains):
            raise InputError(
                f"the channel has shape {list(channel.shape)}, but system.users and "
                f"system.rf_chains ask for [drops, {system.users}, {system.rf_chains}]"
            )
        for name in ("channel", "beamspace", "weights"):
            require_finite(f"drops.{name}", known.get(name))
        return self._schedule_in_batches(known, system)

    def __call__(self, drops: Drops, system: System) -> Tensor:
        """int64 [drops, S]: the users of `decide`, padded with -1. A comparison calls `decide`."""
        return self.decide(drops, system).users

    def _schedule_in_batches(self, known: Drops, system: System) -> Decision:
        rows = len(known)
        size = self._rows_at_once(known, system) if rows > 1 else 1
        if rows <= size:
            return self._decide_batch(known, system)
        parts = []
        for start in range(0, rows, size):
            # The split is the same in every slot, so each batch meets its own memory again.
            memory = known.memory.setdefault(("rows", start, size), {})
            parts.append(
                self._decide_batch(known[start : start + size].with_memory(memory), system)
            )
        return joined(parts, torch.cat)

    def _rows_at_once(self, drops: Drops, system: System) -> int:
        return max(1, self.batch_size(system))

    def _decide_batch(self, drops: Drops, system: System) -> Decision:
        with torch.set_grad_enabled(False):
            answer = self.schedule(drops, system)
        name = type(self).__name__
        if getattr(answer, "beams", None) is not None and "beamspace" not in self.needs:
            raise InputError(f"{name} returned beams, so 'beamspace' must be in its `needs`")
        return moved(check_decision(name, answer, len(drops), system), drops.device)

    def with_tuned_values(self, values: Mapping[str, Any]) -> Self:
        """A copy with these values for keys of `tuning_grid`."""
        changed = copy.copy(self)
        for name, value in values.items():
            # This way a frozen dataclass can be tuned too.
            object.__setattr__(changed, name, value)
        return changed

    def settings_for_row(self) -> dict[str, Any]:
        """The plain public attributes, for a result row."""
        return {
            name: np.asarray(value).item()
            for name, value in vars(self).items()
            if isinstance(value, int | float | str | np.number)
            and not name.startswith("_")
            and name != "backend"
        }

    def scenario_to_run_in(self, scenario: Scenario) -> Scenario:
        """The scenario of the comparison, except for a bound."""
        if not self.scored_alone:
            return scenario
        main, *others = map(ScoredAlone, (scenario.scoring, *scenario.also_score))
        return replace(scenario, scoring=main, also_score=others)

    def remarks_for_row(self, scenario: Scenario) -> list[str]:
        """What a reader of its row should know. Each follows the schedulers' names in a note."""
        return []


def seen_by(scheduler: Scheduler, drops: Drops, system: System) -> System:
    """The system that `schedule` is told. Under `beams=follow` every beam has an RF chain."""
    follow = drops.combiner == FOLLOW and "beamspace" not in scheduler.needs
    return on_all_beams(system) if follow else system


def on_backend(scheduler: _Scheduler, backend: str) -> _Scheduler:
    """A copy that runs on this back end. "auto" leaves the scheduler its own."""
    if backend == "auto" or backend == scheduler.backend:
        return scheduler
    return Scheduler.with_tuned_values(scheduler, {"backend": backend})


def checked_and_adapted(scheduler: Scheduler, scenario: Scenario) -> Scheduler:
    """Its `adapted_to`. Every run begins here, so a subclass now hears of what would be ignored."""
    refuse_hidden_settings(scheduler)
    # No refusal, since the user's own program may be what calls it.
    if overrides(scheduler, "__call__"):
        kind = type(scheduler).__name__
        warn(f"a comparison never calls {kind}.__call__: do that work in {kind}.schedule")
    return scheduler.adapted_to(scenario)
