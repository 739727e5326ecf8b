"""Assembling a training run from its parts, for the command and for `mmlearn.train` alike."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch

from mmlearn.cell.scenario import Scenario
from mmlearn.errors import InputError
from mmlearn.policy.base import Policy
from mmlearn.policy.checkpoint import architecture_of
from mmlearn.policy.inputs import reading_of
from mmlearn.policy.probe import awakened, policy_outputs
from mmlearn.runs.probes import Probes, spare
from mmlearn.scheduler import Scheduler
from mmlearn.training.batches import Batch, draw_batch
from mmlearn.training.losses import Loss, Samples
from mmlearn.training.mixture import Mixture, Setting
from mmlearn.training.objective import Objective
from mmlearn.training.rewards import Reward
from mmlearn.training.settings import TrainerSettings

# The policy's own curves in TensorBoard.
_TAKEN_NAMES = ("pointer", "score")


class TrainingPlan:
    """The parts of a run, checked against each other. `TrainingRun` carries it out in a folder.

    build: makes the policy with its first weights, anew at each call.
    references: schedulers whose rates are logged beside the validation rate.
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
    ) -> None:
        # Drops are drawn on the CPU, and Lightning moves them to each rank's device.
        scenario = replace(scenario, source=replace(scenario.source, device="cpu"))
        self.settings, self.device, self.notes = settings, device, list(notes)
        self._build, self.policy = build, build()
        self.objective = Objective(loss, reward, reading_of(scenario))
        self.architecture = architecture_of(self.policy, self.objective.csi)
        self.mixture = Mixture(scenario, vary, weighted_share, self.policy.needs)
        self.references = self._usable(references)

    def probes(self) -> Probes:
        probes = Probes()
        probes.add_scenario(self.mixture.base)
        probes.add("the policy", type(self.policy), self._policy_outputs)
        probes.add("the reward", self.objective.reward, lambda: {"reward": self._try()[1].reward})
        probes.add("the loss", self.objective.loss, self._loss_outputs)
        return probes

    def _usable(self, references: Mapping[str, Scheduler]) -> dict[str, Scheduler]:
        scenario, usable = self.mixture.base, {}
        probe = scenario.probe()
        for name, scheduler in references.items():
            if not isinstance(scheduler, Scheduler):
                raise InputError(f"references: {name} is not an instance of mmlearn.Scheduler")
            if reason := scheduler.obstacle(probe, scenario.source.system):
                self.notes.append(f"The reference {name} is left out: {reason}")
            else:
                usable[f"reference_{name}" if name in _TAKEN_NAMES else name] = scheduler
        return usable

    def _spare_policy(self) -> Policy:
        return self._build().to("cpu", self.mixture.base.source.dtype)

    def _policy_outputs(self) -> dict[str, Any]:
        policy = self._spare_policy().train()
        outputs = policy_outputs(policy, self.mixture.base.source.system)
        return {**outputs, "learning_rate": policy.learning_rate}

    def _try(self) -> tuple[Objective, Samples, Batch]:
        """The first half of a step, on copies of the parts."""
        scenario, objective = spare(self.mixture.base), copy.deepcopy(self.objective)
        scenario = replace(scenario, scoring=scenario.scoring.closed_form())
        setting = Setting(scenario, self.mixture.weighted_share > 0)
        batch = draw_batch(setting, range(2), "tuning", self.policy.needs)
        return objective, objective.sample(awakened(self._spare_policy()).eval(), batch, 4), batch

    @torch.enable_grad()
    def _loss_outputs(self) -> dict[str, Any]:
        """A loss acts through its gradient. Its value may be a sum that cancels."""
        objective, samples, batch = self._try()
        loss, logits = objective.loss_of(samples, batch), samples.rollout.logits
        gradient = torch.stack(torch.autograd.grad(loss, logits, materialize_grads=True))
        return {"gradient": gradient, "entropy_bonus": objective.loss.entropy_bonus}
