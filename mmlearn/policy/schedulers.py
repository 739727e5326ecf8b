"""The scheduler that runs a network."""

import copy
import warnings
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from functools import partial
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
    require_integer,
)
from mmlearn.core.parts import is_built_in, overrides
from mmlearn.core.system import System
from mmlearn.csi.base import with_denoised
from mmlearn.phy.combiner import chains_to_beams
from mmlearn.policy.base import DirectPolicy, Policy, not_training
from mmlearn.policy.decoding import Rollout, act, decode
from mmlearn.policy.inputs import OFFERED
from mmlearn.policy.loaded import LoadedNetwork, Shelf
from mmlearn.policy.reading import ReadsCSI, policy_batch_size
from mmlearn.policy.shipped import (
    OVER_TIME,
    is_over_time,
    is_shipped,
    shipped_for,
    shipped_over_time,
)
from mmlearn.scheduling.background import urgent_first
from mmlearn.scheduling.band import as_far_as_known, require_whole_drops, rows_of_whole_drops
from mmlearn.scheduling.priorities import BACKGROUND
from mmlearn.scheduling.revising import (
    enough_to_settle,
    exact_rates,
    judge_for,
    on_subcarriers,
    revised,
    revised_over_the_band,
)
from mmlearn.search.candidates import USUAL_SHORTLIST, Band, CandidateRates, shortlist_size
from mmlearn.search.local_search import best_set
from mmlearn.search.subcarriers import first_pass

# The key under which a network's offsets are tuned.
OFFSETS = "offsets"
# The values of `background` that tuning tries.
_GAPS = (BACKGROUND, 0, 1, 4)


class Pointer(ReadsCSI):
    """A trained network that picks users one by one, and may then revise its picks.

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
        The untuned network stays unless the tuned one is clearly better on other tuning drops.
        None is true for the shipped weights, and false for yours.
    revisions: the most places that it reopens after its picks, to give each to the best of all
        users or to nobody. None is enough to settle for a `PointerNetwork` that was trained for the
        sum rate, as the shipped ones were. For any other it is 0, since revisions go by the sum
        rate. Where the channel is only estimated, a comparison tunes whether to make any.
    network: a network that is already built, in place of a checkpoint.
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
        revisions: int | None = None,
        network: Policy | None = None,
    ) -> None:
        if revisions is not None:
            require_integer("scheduler.revisions", revisions, 0)
        if checkpoint is not None and network is not None:
            raise InputError("give a pointer either a checkpoint or a network, and not both")
        self.revisions = revisions
        self._knows_the_channel = csi == "perfect"
        if adapt is not None:
            require_boolean("scheduler.adapt", adapt)
        self._adapt = is_shipped(checkpoint) if adapt is None else adapt
        self._adapts_shipped = adapt is not False
        self._spread: tuple[float, ...] = ()
        # In a mix, the shipped weights leave the background to `urgent_first`, with this gap.
        self.background: float | None = None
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
        elif network is not None:
            self.network = network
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
        adapted._knows_the_channel = scenario.csi.hands_over_the_truth
        name = None
        if self._follows_the_cell or (self._own is None and self._may_go_over_time(scenario)):
            name = shipped_over_time(scenario.has_queues)
            adapted._take(self._shelf.shipped(name))
        elif self._own is None:
            name = adapted._shipped_name(adapted._receiver)
        is_a_mix = len(scenario.traffic.classes_among(scenario.source.system.users)) > 1
        named = self.checkpoint if self._own and self._own.is_shipped else None
        if is_a_mix and (name or named) == shipped_over_time(has_queues=True):
            # These weights have not learned to weigh one class against another.
            adapted.background = BACKGROUND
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
        if self.revisions and self._own and isinstance(self._own.policy, DirectPolicy):
            return "scheduler.revisions is for a network that picks for one slot"
        if self.revisions and "channel" not in self.needs:
            return "scheduler.revisions needs the channel, or an estimate of it"
        if self._counts_the_band(system):
            require_whole_drops(self, drops, system)
        return super().obstacle(drops, system)

    def tuning_grid(self, drops: Drops, system: System) -> dict[str, Choices]:
        grid = {}
        if self._spread:
            # A few drops often favour the worse of two good networks, so the gain must be clear.
            start = [self.network.tuned_offsets()]
            grid[OFFSETS] = Choices(start, spread=self._spread, optional=True, risky=True)
            if self.background is not None:
                grid["background"] = Choices(_GAPS, turn=1, optional=True, risky=True, rounds=1)
        if self.denoise is None and self._own is None and self._csi == "noisy":
            grid["denoise"] = Choices((False, True), optional=True)
        if (
            self.revisions is None
            and self._seeks_the_sum_rate(system)
            and not self._knows_the_channel
        ):
            # Revisions trust the estimate more than the network has learned to.
            grid["revisions"] = Choices((0, enough_to_settle(system)), optional=True, risky=True)
        return grid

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

    def _rows_at_once(self, drops: Drops, system: System) -> int:
        rows = super()._rows_at_once(drops, system)
        return rows_of_whole_drops(rows, system) if self._counts_the_band(system) else rows

    def backend_for(self, drops: Drops, system: System) -> str:
        if not self.loaded_for(system.receiver).policy.runs_on_kernels():
            return "torch"
        # A subclass may put any network in the place of the one that was loaded.
        if not is_built_in(self) and overrides(self, "shortlisting_network"):
            return "torch"
        return super().backend_for(drops, system)

    def revisions_in(self, system: System) -> int:
        """How many it makes at most, on each subcarrier and in each pass over a band."""
        if self.revisions is not None:
            return self.revisions
        return enough_to_settle(system) * (
            self._seeks_the_sum_rate(system) and self._knows_the_channel
        )

    def _seeks_the_sum_rate(self, system: System) -> bool:
        """Whether it is our network, trained for one slot's sum rate, and knows a channel."""
        own = self._own
        if "channel" not in self.needs or not (own is None or own.is_for_the_sum_rate):
            return False
        # Revisions would undo what a subclass, or a method that was assigned, is meant to change.
        policy = self.loaded_for(system.receiver).policy
        is_unchanged = is_built_in(self) or not overrides(self, "shortlisting_network")
        return is_unchanged and policy.runs_on_kernels() and not isinstance(policy, DirectPolicy)

    def _counts_the_band(self, system: System) -> bool:
        """A network of yours may remember, or set margins, so it meets all the rows at once."""
        is_plain = system.subcarriers > 1 and self.loaded_for(system.receiver).twin is not None
        return is_plain and bool(self.revisions or self._seeks_the_sum_rate(system))

    @has_kernel
    def schedule(self, drops: Drops, system: System) -> Tensor | Decision:
        drops, revisions = self._estimate(drops, system), self.revisions_in(system)
        band = as_far_as_known(drops, system)
        if self._counts_the_band(band):
            rates = exact_rates(drops, system, self.backend)
            choose = on_subcarriers(self._chosen_beside_the_others, drops, system)
            users = first_pass(rates, system.subcarriers, system.scheduled, choose)
            return revised_over_the_band(rates, users, revisions, system) if revisions else users
        if self._own and isinstance(self._own.policy, DirectPolicy):
            decide = partial(self._decided_at_once, system=system)
            if self.background is not None and "backlog" in drops:
                return urgent_first(decide, drops, system, self.background, self.backend)
            decision = decide(drops)
            return decision if decision.outputs else decision.users
        sets, rollout = self._decodings(drops, system)
        if sets.shape[1] == 1 and not revisions:
            return sets[:, 0] if rollout is None else rollout.decision()
        rates = exact_rates(drops, system, self.backend)
        if band.subcarriers > 1:
            users = revised_over_the_band(rates, best_set(rates, sets), revisions, system)
        else:
            users = self._improved(sets, rates, self._judge(rates, drops, band), revisions)
        return users if rollout is None else rollout.decision_for(users)

    def _decided_at_once(self, drops: Drops, system: System) -> Decision:
        inputs = self.loaded_for(system.receiver).inputs(drops, system)
        network = self.shortlisting_network(system.receiver)
        # A network that was assigned, and not loaded, may still be set to explore.
        with not_training(network) if network.training else nullcontext():
            return act(network, inputs._replace(backend=self.backend_for(drops, system)))

    def _decodings(
        self, drops: Drops, system: System, band: Band | None = None
    ) -> tuple[Tensor, Rollout | None]:
        """The sets [drops, samples, S], and their rollout if it has margins for the link."""
        loaded, noise = self.loaded_for(system.receiver), self._noise(drops, system)
        backend = self.backend_for(drops, system)
        if backend == "compiled" and loaded.twin:
            sets = loaded.twin.decode(drops, system, loaded.csi, self._listed, noise, band)
            return torch.from_numpy(sets), None
        inputs = loaded.inputs(drops, system)._replace(backend=backend, band=band)
        network = self.shortlisting_network(system.receiver)
        with not_training(network) if network.training else nullcontext():
            rollout = decode(network, inputs, noise)
        return rollout.users, None if rollout.margins_db is None else rollout

    def _noise(self, drops: Drops, system: System) -> Callable[[int], Tensor] | None:
        """What `decode` adds to the logits. With None there is one decoding, the likeliest."""
        return None

    def _chosen_beside_the_others(
        self, drops: Drops, system: System, rates: CandidateRates
    ) -> Tensor:
        sets, revisions = self._decodings(drops, system, rates.band)[0], self.revisions_in(system)
        return self._improved(sets, rates, None, revisions)

    def _improved(
        self, sets: Tensor, rates: CandidateRates, judge: CandidateRates | None, revisions: int
    ) -> Tensor:
        """The users [drops, S] that come of the decodings [drops, samples, S]."""
        return revised(rates, sets[:, 0], revisions, judge)

    def _judge(self, rates: CandidateRates, drops: Drops, system: System) -> CandidateRates | None:
        """A scoring of yours may be slow, or read fields that the pointer is not handed."""
        return (
            judge_for(self._scoring, rates, drops, system) if is_built_in(self._scoring) else None
        )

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
        is_like_ours = self._own and self._own.twin and "channel" in self.needs
        makes_none = self.revisions is None and not self.revisions_in(scenario.source.system)
        if is_like_ours and makes_none and self._knows_the_channel:
            return ["unlike ours, these weights make no revisions unless you set `revisions`."]
        return []

    def _estimate(self, drops: Drops, system: System) -> Drops:
        if not self.denoise or "error_variance" not in drops:
            return drops
        on_beams = chains_to_beams(drops.channel, system.combiner)
        variance = drops.error_variance[:, None, None, None]
        return with_denoised(drops, on_beams, variance, system.combiner)
