"""Revisions for any scheduler, and the parts of them that the pointer shares."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor

from mmlearn.cell.scenario import Scenario
from mmlearn.cell.scoring import Scoring, is_aqnm
from mmlearn.core.decisions import Decision
from mmlearn.core.drops import Drops
from mmlearn.core.errors import InputError, require_integer
from mmlearn.core.parts import is_built_in
from mmlearn.core.system import System
from mmlearn.scheduling.band import as_far_as_known
from mmlearn.scheduling.scheduler import Scheduler, seen_by
from mmlearn.scheduling.scored import scored_rates
from mmlearn.scheduling.wrapper import Wrapper
from mmlearn.search.candidates import CandidateRates
from mmlearn.search.local_search import best_set
from mmlearn.search.revisions import revise
from mmlearn.search.subcarriers import further_passes

# No set has been seen to need as many revisions as this for each of its places.
_TO_SETTLE = 16
# Picks were a poor start if revisions raise their sum rate by more than this share.
_POOR_START = 0.03
# How often each subcarrier of a band is revised, at most.
_PASSES = 3


def enough_to_settle(system: System) -> int:
    return _TO_SETTLE * system.scheduled


def exact_rates(drops: Drops, system: System, backend: str) -> CandidateRates:
    """Of the known channel. backend: the scheduler's setting, whatever its own code runs on."""
    model = system.snr, system.distortion, system.receiver, drops.get("weights")
    return CandidateRates(drops.channel, *model, "torch" if backend == "torch" else "auto")


def judge_for(
    scoring: Scoring | None, rates: CandidateRates, drops: Drops, system: System
) -> CandidateRates | None:
    """The rates by which revisions are judged, unless that is AQNM. Over a band it always is."""
    if scoring is None or is_aqnm(scoring) or system.subcarriers > 1:
        return None
    return scored_rates(scoring, rates, drops, system)


def revised(
    rates: CandidateRates, users: Tensor, revisions: int, judge: CandidateRates | None = None
) -> Tensor:
    """`revise`, and from an empty set too where that shows `users` to have been a poor start.

    A poor start often ends in a poor set. The second one needs a budget that is enough to settle.
    """
    found = revise(rates, users, revisions, judge=judge)
    if judge is not None or revisions < _TO_SETTLE * users.shape[1]:
        return found
    before, after = rates.of(torch.stack([users, found], 1)).unbind(1)
    poor = after - before > _POOR_START * after.abs()
    if poor.any():
        rates = rates.subset(poor)
        afresh = revise(rates, torch.full_like(found[poor], -1), revisions)
        found[poor] = best_set(rates, torch.stack([found[poor], afresh], 1))
    return found


def revised_over_the_band(
    rates: CandidateRates, users: Tensor, revisions: int, system: System
) -> Tensor:
    def improve(own: CandidateRates, chosen: Tensor) -> Tensor:
        return revise(own, chosen, revisions)

    return further_passes(rates, system.subcarriers, users, improve, _PASSES)


def on_subcarriers(
    choose: Callable[[Drops, System, CandidateRates], Tensor], drops: Drops, system: System
) -> Callable[[CandidateRates, int], Tensor]:
    """`choose` in the form that `first_pass` takes."""
    narrow, band = replace(system, subcarriers=1), system.subcarriers
    return lambda rates, subcarrier: choose(drops[subcarrier::band], narrow, rates)


class Revised(Wrapper):
    """`scheduler`, and then the revisions that the pointer makes.

    Each reopens one place, and gives it to the best of all users or to nobody, by the weighted sum
    rate on the known channel. Through the real quantiser, the comparison's scoring judges them.
    Put it within a wrapper that gives priorities, since it does not know those of a layer within.

    revisions: the most places to reopen. None is enough to settle.
    scheduler: as for `Tuned`, it may be a class with its `parameters`.

    For example:

        users = mmlearn.Revised(baselines.CSS(0.2, 3), revisions=4)(drops, system)
    """

    _own_settings = ("revisions",)
    _own_uses = ("channel", "weights")
    _scoring: Scoring | None = None

    def __init__(
        self,
        scheduler: Scheduler | type[Scheduler] | str,
        revisions: int | None = None,
        **parameters: Any,
    ) -> None:
        if revisions is not None:
            require_integer("scheduler.revisions", revisions, 0)
        self.revisions = revisions
        super().__init__(scheduler, parameters)

    def adapted_to(self, scenario: Scenario) -> Self:
        adapted: Self = super().adapted_to(scenario)
        scoring = scenario.scoring.closed_form()
        adapted._scoring = scoring if is_built_in(scoring) else None
        return adapted

    def schedule(self, drops: Drops, system: System) -> Decision:
        system = seen_by(self, drops, system)
        decision = self.ask(drops, system)
        if decision.beams is not None or decision.power_db is not None:
            raise InputError("Revised takes a scheduler that chooses neither beams nor powers")
        system = as_far_as_known(drops, system)
        rates, users = exact_rates(drops, system, self._inner().backend), decision.users
        most = enough_to_settle(system) if self.revisions is None else self.revisions
        if system.subcarriers > 1:
            users = revised_over_the_band(rates, users, most, system)
        else:
            users = revised(rates, users, most, judge_for(self._scoring, rates, drops, system))
        return decision.replace(users=users, candidates=None)

    def warm_up(self, drops: Drops, system: System) -> None:
        super().warm_up(drops, system)
        first = {key: values[0] for key, values in self.tuning_grid(drops, system).items()}
        self.with_tuned_values(first).decide(drops[: system.subcarriers].with_memory(None), system)

    def _own_needs(self) -> tuple[str, ...]:
        return ("channel",)
