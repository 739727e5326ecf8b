"""Assembling a training run from its parts, for the command and for `mmlearn.train` alike."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from mmlearn.cell.load import offered_load
from mmlearn.cell.metrics.rates import OfUserGoodputs
from mmlearn.cell.rehearsal import rehearse
from mmlearn.cell.scenario import Scenario
from mmlearn.core.errors import InputError
from mmlearn.evaluation.entrant import Entrant, enter, warmed_for
from mmlearn.policy.base import DirectPolicy, Policy
from mmlearn.policy.checkpoint import architecture_of
from mmlearn.policy.inputs import reading_of
from mmlearn.policy.schedulers import Pointer
from mmlearn.scheduling.scheduler import Scheduler
from mmlearn.training.batches import Batch, Reward, Setting, draw_batch, weighted_sum_rate
from mmlearn.training.episodes import CellDrops
from mmlearn.training.evolution import Evolution
from mmlearn.training.losses import EpisodeLoss, Loss, Relaxed, check_loss, learned_parts
from mmlearn.training.mixture import Mixture
from mmlearn.training.multipliers import Multipliers
from mmlearn.training.settings import Optimising, TrainerSettings
from mmlearn.training.steps import Objective

# The policy's own curves in TensorBoard.
_TAKEN_NAMES = ("pointer", "score")


class TrainingPlan:
    """The parts of a run, checked against each other. `TrainingRun` carries it out in a folder.

    build: makes the policy with its first weights.
    references: schedulers whose objective is logged beside the policy's.
    callbacks: Lightning's, which come after the run's own.
    loggers: Lightning's, beside TensorBoard.
    notes: lines to show first.
    """

    def __init__(
        self,
        build: Callable[[], Policy],
        scenario: Scenario,
        *,
        loss: Loss,
        reward: Reward,
        vary: Mapping[str, Any],
        weighted_share: float,
        settings: TrainerSettings,
        device: str,
        references: Mapping[str, Scheduler],
        notes: Sequence[str],
        optimising: Optimising,
        callbacks: Sequence[Any],
        loggers: Sequence[Any] = (),
    ) -> None:
        # All begins on the CPU. Lightning moves the weights and the drops to each rank's device.
        scenario = replace(scenario, source=replace(scenario.source, device="cpu"))
        self.settings, self.device, self.notes = settings, device, list(notes)
        load, doubts = offered_load(
            scenario,
            "validation",
            range(min(settings.validation_episodes, settings.validation_drops)),
        )
        self.notes += [*load, *(f"Warning: {doubt}" for doubt in doubts)]
        rehearse(scenario)
        self.policy = build().cpu()
        if isinstance(loss, Loss):
            loss = loss.prepared_for_training(self.policy, scenario.source.seed)
        multipliers = Multipliers(scenario.constrained_metrics)
        self.objective = Objective(loss, reward, reading_of(scenario), multipliers)
        self._check_learning(scenario, varies=bool(vary))
        self.loss_parts = learned_parts(loss).to("cpu", scenario.source.dtype)
        self.optimising, self.callbacks, self.loggers = optimising, callbacks, loggers
        optimising.check(self.policy, settings)
        self.architecture = architecture_of(self.policy, self.objective.csi)
        self.mixture = Mixture(scenario, vary, weighted_share, self.policy.needs)
        self._warm_up_for(references)
        self.references = self._usable(references)

    def draw(self, setting: Setting, numbers: Sequence[int], split: str) -> Batch | CellDrops:
        """One slot's batch where that tells all, and otherwise drops to play in a cell."""
        loss, scenario = self.objective.loss, setting.scenario
        learns_in_cell = scenario.needs_cell or isinstance(loss, EpisodeLoss | Evolution)
        if learns_in_cell and isinstance(loss, Relaxed):
            raise InputError("loss=relaxed is for one slot with fixed beams and no link")
        # The references are scored on the slot after the warm-up, so the policy must be too.
        validates_warm = split == "validation" and scenario.warm_up_slots and not setting.weighted
        if learns_in_cell or validates_warm:
            return CellDrops(scenario, numbers, split)
        return draw_batch(setting, numbers, split, self.policy.needs)

    def _check_learning(self, scenario: Scenario, varies: bool) -> None:
        """Refuse a loss, a reward or a constraint by which this policy could not learn."""
        loss, reward = self.objective.loss, self.objective.reward
        check_loss(loss)
        if isinstance(loss, Evolution):
            return _check_evolution(reward, varies, self.settings)
        if reward is weighted_sum_rate:
            scenario.require_slot_rewards("name a mean over the slots, or give a `reward` too")
        if self.settings.long_run_reward and not varies:
            _require_long_run_worth(scenario, reward)
        for metric, _ in scenario.constrained_metrics:
            if not metric.gives_slot_rewards:
                raise InputError(
                    f"constraints.{metric.name} is known only at the end of a drop, so training "
                    "cannot charge a slot for it: limit a mean over the slots, such as late_share"
                )
        if isinstance(self.policy, DirectPolicy) and not isinstance(loss, EpisodeLoss):
            raise InputError(
                f"{type(self.policy).__name__} is a DirectPolicy, which learns by an EpisodeLoss, "
                f"and not by {type(loss).__name__}"
            )

    def _warm_up_for(self, references: Mapping[str, Scheduler]) -> None:
        """Give the drops the warm-up of a comparison between the policy and its references."""
        for name, scheduler in references.items():
            if not isinstance(scheduler, Scheduler):
                raise InputError(f"references: {name} is not an instance of mmlearn.Scheduler")
        pointer = Pointer(csi=self.objective.csi)
        pointer.network = copy.copy(self.policy)
        given = self.mixture.base
        warmed = warmed_for(references.values(), given.warmed_for([pointer]))
        if warmed is not given:
            self.mixture = replace(self.mixture, base=warmed)
        # A trace is now cut into longer drops, which its notes describe.
        if warmed.source is not given.source:
            before, after = (s.source.channels.notes(s.source.system) for s in (given, warmed))
            self.notes = [*after, *(note for note in self.notes if note not in before)]
        if warmed.warm_up_slots:
            self.notes.append(
                f"Validation plays a warm-up of {warmed.warm_up_slots} slots before "
                f"slots={warmed.slots}."
            )

    def _usable(self, references: Mapping[str, Scheduler]) -> dict[str, Entrant]:
        usable = {}
        for name, entrant in enter(references, self.mixture.base).items():
            if reason := entrant.obstacle():
                self.notes.append(f"The reference {name} is left out: {reason}")
            else:
                usable[f"reference_{name}" if name in _TAKEN_NAMES else name] = entrant
        return usable


def _check_evolution(reward: Reward, varies: bool, settings: TrainerSettings) -> None:
    """It ranks by the metrics of whole drops, so it can do with any objective and constraint."""
    if reward is not weighted_sum_rate:
        raise InputError("loss=evolution goes by the objective, and takes no reward: name a metric")
    if varies:
        raise InputError("loss=evolution fits a network to one cell, and takes no `vary`")
    if settings.ranks > 1:
        raise InputError("loss=evolution runs on one rank: share its work with loss.workers")


def _require_long_run_worth(scenario: Scenario, reward: Reward) -> None:
    """Among many cells, the setting may be meant for only some. In a single one it must act."""
    if reward is not weighted_sum_rate or not isinstance(scenario.objective_metric, OfUserGoodputs):
        raise InputError(
            "trainer.long_run_reward needs the default reward, and a built-in objective of the "
            f"users' goodputs such as sum_log_throughput. The objective is {scenario.objective}"
        )
