"""The schedulers that decode a policy once."""

import copy
import warnings
from collections.abc import Mapping
from contextlib import nullcontext
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor

from mmlearn.cell.scenario import Scenario
from mmlearn.cell.scoring import scoring_named
from mmlearn.core.backend import has_kernel
from mmlearn.core.choices import Choices
from mmlearn.core.decisions import Decision
from mmlearn.core.drops import Drops
from mmlearn.core.errors import (
    InputError,
    InputWarning,
    require_boolean,
    require_choice,
    require_integer,
)
from mmlearn.core.parts import is_built_in, overrides
from mmlearn.core.system import System
from mmlearn.csi.base import with_denoised
from mmlearn.phy.combiner import chains_to_beams
from mmlearn.policy.base import Policy, not_training
from mmlearn.policy.checkpoint import load_policy
from mmlearn.policy.decoding import act, decode
from mmlearn.policy.formula import FormulaPolicy
from mmlearn.policy.inputs import NEEDS, OFFERED, USES, PolicyInputs, policy_inputs, reading_of
from mmlearn.policy.shipped import (
    OVER_TIME,
    is_over_time,
    is_shipped,
    shipped_checkpoint,
    shipped_for,
    shipped_over_time,
)
from mmlearn.scheduling.scheduler import Scheduler
from mmlearn.search.candidates import USUAL_SHORTLIST, shortlist_size

# The key under which a network's offsets are tuned.
OFFSETS = "offsets"


class LoadedNetwork:
    """csi: the key of `NEEDS` that it reads by. data: the fingerprint of what it was trained on."""

    def __init__(self, policy: Policy, csi: str, data: Any = None) -> None:
        policy.refuse_ignored_overrides()
        self.policy, self.csi, self.data = policy, csi, data
        # These go with the network if it is given to another pointer.
        policy.note_csi_and_data(csi, data)

    @classmethod
    def read(cls, path: str | Path, kind: type[Policy] | None = None) -> Self:
        """From a checkpoint. kind: the network's class, unless it is built in."""
        policy, csi, training = load_policy(path, "scheduler.checkpoint", kind)
        return cls(policy, csi, training.get("data"))

    @cached_property
    def twin(self) -> Any:
        """It is kept, since it holds the parameters in the form that its kernel takes."""
        return self.policy.compiled_twin()

    def inputs(self, drops: Drops, system: System) -> PolicyInputs:
        """For torch. The network moves to their device and precision."""
        inputs = policy_inputs(drops, system, self.csi, self.policy.needs)._replace(backend="torch")
        # Even a move that changes nothing would take a tenth of one decision's time.
        place, first = (drops.device, inputs.weights.dtype), next(self.policy.parameters(), None)
        if first is None or (first.device, first.dtype) != place:
            self.policy.to(*place)
        return inputs


class Shelf:
    """Reads each shipped network on first use, once for all the copies of a pointer."""

    def __init__(self, kind: type[Policy] | None) -> None:
        self._kind = kind
        self._held: dict[str, LoadedNetwork] = {}

    def shipped(self, name: str) -> LoadedNetwork:
        if name not in self._held:
            self._held[name] = LoadedNetwork.read(shipped_checkpoint(name), self._kind)
        return self._held[name]


def policy_batch_size(system: System, samples: int = 1) -> int:
    """Samples share their drop's channels, so each weighs about half a drop in the cache."""
    return max(1, 2 * 24_576 // (shortlist_size(system) * (1 + samples)))


class _ReadsCSI(Scheduler):
    """`csi` is a key of `NEEDS`. Any other name stands for the scenario's own CSI."""

    needs: tuple[str, ...] = ()
    uses: tuple[str, ...] = USES
    _csi: str

    def _read(self, csi: str) -> None:
        self._csi = csi
        self.needs = tuple(dict.fromkeys((*NEEDS.get(csi, NEEDS["perfect"]), *type(self).needs)))

    def adapted_to(self, scenario: Scenario) -> Self:
        adapted: Self = copy.copy(self)
        if self._csi not in NEEDS and (
            self._csi == scenario.csi.name or not is_built_in(scenario.csi)
        ):
            adapted._read(reading_of(scenario))
        return adapted

    def obstacle(self, drops: Drops, system: System) -> str | None:
        if self._csi not in NEEDS:
            require_choice("csi", self._csi, NEEDS)
        return super().obstacle(drops, system)


class Pointer(_ReadsCSI):
    """A trained network, decoded once.

    checkpoint: a file from training, the name of shipped weights, or None for those that suit
        `csi`, `scoring` and the system's receiver. In a cell with queues, a link or stale
        knowledge, a comparison takes the pointer over time.
    scoring: a scoring's name. None is that of the comparison, and AQNM outside one.
    policy: the class of the checkpoint's network, unless it is built in.
    denoise: with `csi=noisy`, first denoise the estimate as `csi.denoise` does. None is tuned for
        the shipped weights, and otherwise off.
    shortlist: how many users the network looks at. None and "pointer" are the usual 96. With S
        above 12 the list is longer by S / 12.
    adapt: tune the offsets of a `UserNetwork` for the cell, by the search that tunes the index.
        The untuned network stays unless the tuned one does better on other tuning drops. None is
        true for the shipped weights, and false for yours.
    """

    def __init__(
        self,
        checkpoint: str | Path | None = None,
        csi: str = "perfect",
        *,
        scoring: str | None = None,
        policy: type[Policy] | None = None,
        denoise: bool | None = None,
        shortlist: int | str | None = None,
        adapt: bool | None = None,
    ) -> None:
        if adapt is not None:
            require_boolean("scheduler.adapt", adapt)
        self._adapt = is_shipped(checkpoint) if adapt is None else adapt
        self._adapts_shipped = adapt is not False
        self._spread: tuple[float, ...] = ()
        self._is_adapted = False
        self.shortlist: int | None = None
        if shortlist is not None and shortlist not in ("pointer", USUAL_SHORTLIST):
            require_integer("scheduler.shortlist (or null for the usual one)", shortlist)
            self.shortlist = int(shortlist)
        if denoise is not None:
            require_boolean("scheduler.denoise", denoise)
        self.denoise = denoise
        self.checkpoint = None if checkpoint is None else str(checkpoint)
        self._read(csi)
        self._scoring = None if scoring is None else scoring_named(scoring).closed_form()
        self._receiver = "zf"
        self._may_take_cell_weights = self.shortlist is None
        self._shelf = Shelf(policy)
        # The network that decides under every condition, if there is one.
        self._own: LoadedNetwork | None = None
        self._follows_the_cell = False
        if checkpoint is not None:
            self._take(LoadedNetwork.read(checkpoint, policy))
            self._follows_the_cell = is_shipped(checkpoint) and self.checkpoint == OVER_TIME
        elif policy is not None:
            # This refuses a class that the shipped weights do not belong to.
            self.loaded_for(self._receiver)

    @property
    def _listed(self) -> int:
        return self.shortlist or USUAL_SHORTLIST

    # Which network decides.

    @property
    def network(self) -> Policy:
        """The network that decides. Assign another to replace it under every condition."""
        return self.loaded_for(self._receiver).policy

    @network.setter
    def network(self, policy: Policy) -> None:
        if not isinstance(policy, Policy):
            raise InputError(f"network must be an mmlearn.Policy, not {type(policy).__name__}")
        csi, data = policy.noted_csi_and_data() or (self._csi, None)
        self._take(LoadedNetwork(policy, csi, data))

    def loaded_for(self, receiver: str) -> LoadedNetwork:
        """Its own network, or else the shipped one for this receiver."""
        return self._own or self._shelf.shipped(self._shipped_name(receiver))

    def shortlisting_network(self, receiver: str) -> Policy:
        """That network, set to look at as many users as this pointer was asked to."""
        policy = self.loaded_for(receiver).policy
        if self.shortlist is None:
            return policy
        return policy.with_shortlist_length(self.shortlist) or policy

    def adapted_to(self, scenario: Scenario) -> Self:
        self._check_network()
        adapted: Self = super().adapted_to(scenario)
        adapted._scoring = self._scoring or scenario.scoring.closed_form()
        adapted._receiver = scenario.source.system.receiver
        name = None
        if self._follows_the_cell or (self._own is None and self._may_go_over_time(scenario)):
            name = shipped_over_time(scenario.has_queues)
            adapted._take(self._shelf.shipped(name))
        elif self._own is None:
            name = adapted._shipped_name(adapted._receiver)
        if adapted._own and (self._adapt or (name and self._adapts_shipped)):
            adapted._spread = adapted.network.spread_of_offsets(scenario)
        # A result row lists a scheduler's plain attributes.
        return adapted.with_tuned_values({"shipped": name} if name else {})

    def _may_go_over_time(self, scenario: Scenario) -> bool:
        return self._may_take_cell_weights and is_over_time(scenario)

    def under_given_weights(self) -> Self:
        """The network for one slot heeds a wrapper's priority, and that for cells has its own."""
        changed: Self = copy.copy(self)
        changed._may_take_cell_weights = False
        return changed

    def _check_network(self) -> None:
        own = self.network if overrides(self, "network") else None
        if isinstance(own, Policy) and own is not self.loaded_for(self._receiver).policy:
            raise InputError(
                f"{type(self).__name__}.network is overridden, and is not the network that "
                "decides: leave that property as it is, and assign to self.network"
            )

    def _shipped_name(self, receiver: str) -> str:
        return shipped_for(self._csi, self._scoring.name if self._scoring else "aqnm", receiver)

    def _take(self, loaded: LoadedNetwork) -> None:
        """Make this the network under every condition, and ask for the fields that it reads."""
        policy = loaded.policy
        if self.shortlist and policy.with_shortlist_length(self.shortlist) is None:
            # In a set of schedulers the key may be meant for the others.
            name = type(policy).__name__
            message = f"scheduler.shortlist does not apply to {name}, which lists its own users"
            warnings.warn(message, InputWarning, stacklevel=3)
            self.shortlist = None
        self._own, self.trained_on, self._follows_the_cell = loaded, loaded.data, False
        self._read(loaded.csi)
        self.needs = (*self.needs, *policy.needs)
        # A kernel reads the channel alone, so nothing more need be worked out for it.
        if policy.compiled_twin() is None:
            self.uses = tuple(dict.fromkeys((*self.uses, *OFFERED)))

    # How it decides.

    @property
    def makes_own_weights(self) -> bool:  # type: ignore[override]
        return self._own is not None and self._own.policy.makes_own_weights

    def obstacle(self, drops: Drops, system: System) -> str | None:
        if shortlist_size(system, self._listed) < system.scheduled:
            return f"scheduler.shortlist={self._listed} lists fewer users than system.scheduled"
        return super().obstacle(drops, system)

    def tuning_grid(self, drops: Drops, system: System) -> dict[str, Choices]:
        if self._spread:
            return {
                OFFSETS: Choices([self.network.tuned_offsets()], spread=self._spread, optional=True)
            }
        is_open = self.denoise is None and self._own is None and self._csi == "noisy"
        return {"denoise": Choices((False, True), optional=True)} if is_open else {}

    def with_tuned_values(self, values: Mapping[str, Any]) -> Self:
        others = {key: value for key, value in values.items() if key != OFFSETS}
        changed: Self = super().with_tuned_values(others)
        if (
            self._own
            and values.get(OFFSETS, self.network.tuned_offsets()) != self.network.tuned_offsets()
        ):
            tuned = self.network.with_tuned_offsets(values[OFFSETS])
            changed._own = LoadedNetwork(tuned, self._own.csi, self._own.data)
            changed._is_adapted = True
        return changed

    def batch_size(self, system: System) -> int:
        return policy_batch_size(system)

    def backend_for(self, drops: Drops, system: System) -> str:
        if not self.loaded_for(system.receiver).policy.runs_on_kernels():
            return "torch"
        # A subclass may put any network in the place of the one that was loaded.
        if not is_built_in(self) and overrides(self, "shortlisting_network"):
            return "torch"
        return super().backend_for(drops, system)

    @has_kernel
    def schedule(self, drops: Drops, system: System) -> Tensor | Decision:
        drops, loaded = self._estimate(drops, system), self.loaded_for(system.receiver)
        backend = self.backend_for(drops, system)
        if backend == "compiled" and loaded.twin:
            sets = loaded.twin.decode(drops, system, loaded.csi, self._listed)
            return torch.from_numpy(sets[:, 0])
        inputs = loaded.inputs(drops, system)._replace(backend=backend)
        network = self.shortlisting_network(system.receiver)
        # A network that was assigned, and not loaded, may still be set to explore.
        with not_training(network) if network.training else nullcontext():
            decision = act(network, inputs)
        return decision if decision.outputs else decision.users

    def settings_for_row(self) -> dict[str, Any]:
        settings: dict[str, Any] = {}
        if self._own and self._own.policy.named_in_results:
            settings["network"] = type(self._own.policy).__name__
        if self._own and self.network.tuned_offsets():
            settings["adapted"] = self._is_adapted
        return settings | super().settings_for_row()

    def remarks_for_row(self, scenario: Scenario) -> list[str]:
        if self._adapt and not self._spread and not is_shipped(self.checkpoint):
            return ["adapt=true has no effect, since only a UserNetwork has offsets to tune."]
        return []

    def _estimate(self, drops: Drops, system: System) -> Drops:
        if not self.denoise or "error_variance" not in drops:
            return drops
        on_beams = chains_to_beams(drops.channel, system.combiner)
        variance = drops.error_variance[:, None, None, None]
        return with_denoised(drops, on_beams, variance, system.combiner)


class Formula(_ReadsCSI):
    """No network: the highest estimated gain at each step, while it is positive.

    varied: shortlist as the pointer does, and not by single-user rates alone.
    """

    def __init__(self, csi: str = "perfect", *, varied: bool = False) -> None:
        require_boolean("scheduler.varied", varied)
        self._read(csi)
        self._policy = FormulaPolicy(varied)

    def batch_size(self, system: System) -> int:
        return policy_batch_size(system)

    def schedule(self, drops: Drops, system: System) -> Tensor:
        return decode(self._policy, policy_inputs(drops, system, self._csi)).users[:, 0]
