"""Ending a run early, with its checkpoints written, where going on would be in vain."""

import copy
from dataclasses import replace

import torch
from torch import Tensor

from mmlearn.policy.base import Policy
from mmlearn.training.batches import Batch
from mmlearn.training.episodes import CellDrops
from mmlearn.training.losses import Relaxed
from mmlearn.training.objective import Objective, seed_torch
from mmlearn.training.rewards import reward_name, weighted_sum_rate
from mmlearn.training.settings import TrainerSettings

_LEAST_PATIENCE = 50


def patience(settings: TrainerSettings) -> int:
    """How many of its first steps a run waits for rewards that differ.

    One difference is enough for the whole run, so a sparse reward or a policy that has become
    sure of itself is never stopped later.
    """
    return min(settings.max_steps, max(_LEAST_PATIENCE, settings.max_steps // 10))


def learns_from_rewards(
    objective: Objective, policy: Policy, drops: Batch | CellDrops, settings: TrainerSettings
) -> bool:
    """Whether the losses of a step change with its rewards. One that follows a teacher does not."""
    if isinstance(objective.loss, Relaxed):
        return False
    noise = torch.Generator().manual_seed(0)
    device = next(policy.parameters()).device

    def losses(size: float) -> list[float]:
        def reward(batch: Batch, users: Tensor) -> Tensor:
            return size * torch.randn(users.shape[:2], generator=noise).to(users.device)

        seed_torch(0, device)
        # Copies, since a step may move running statistics or a count.
        trial = replace(objective, loss=copy.deepcopy(objective.loss), reward=reward)
        lesson = trial.lesson(copy.deepcopy(policy), drops, settings)
        return [loss.item() for loss in lesson.losses]

    try:
        return losses(0) != losses(1)
    except Exception:  # A part that cannot be copied cannot be judged, and so it goes on.
        return False


def why_nothing_was_learned(
    objective: Objective, drops: Batch | CellDrops, settings: TrainerSettings
) -> str:
    """What to tell of a run whose rewards never differed. drops: those of its last step."""
    source = f"the reward {reward_name(objective.reward)}"
    remedy = "Check that it depends on the users who are chosen"
    if isinstance(drops, CellDrops):
        scenario = drops.scenario
        if objective.reward is weighted_sum_rate:
            source = f"the reward from objective={scenario.objective}"
        remedy += ", or make the scenario harder"
        if settings.episode_slots < scenario.slots:
            remedy += (
                f". An episode has only trainer.episode_slots={settings.episode_slots} of the "
                f"{scenario.slots} slots: raise that if rewards come later, as after a delay budget"
            )
    return (
        f"training stopped after {patience(settings)} steps, in which {source} was the same "
        f"whatever the policy did, so nothing could be learned from it. {remedy}"
    )
