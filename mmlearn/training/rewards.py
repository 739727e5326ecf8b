"""What training makes as large as it can."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from mmlearn.cell.fairness import THROUGHPUT_FLOOR
from mmlearn.cell.loop import Cell, SlotOutcome
from mmlearn.cell.scenario import Scenario
from mmlearn.errors import InputError
from mmlearn.training.batches import Batch

# From a batch and its schedules [drops, samples, S], padded with -1, to [drops, samples].
Reward = Callable[[Batch, Tensor], Tensor]


def weighted_sum_rate(batch: Batch, users: Tensor) -> Tensor:
    """sum_k w_k r_k by the batch's scoring. Without weights, it is the sum rate."""
    return batch.weighted_rates(users).sum(-1)


def rewards_of(reward: Reward, batch: Batch, users: Tensor) -> Tensor:
    """`reward(batch, users)`, checked."""
    rewards = reward(batch, users)
    if not isinstance(rewards, Tensor) or rewards.shape != users.shape[:2]:
        found = list(rewards.shape) if isinstance(rewards, Tensor) else type(rewards).__name__
        raise InputError(
            f"reward must return [drops, samples], here {list(users.shape[:2])}, not {found}"
        )
    if not rewards.isfinite().all():
        raise InputError(f"reward returned NaN or infinity, at {batch.system}")
    return rewards.to(batch.channel.real.dtype)


def objective_rewards(cell: Cell, slots: int) -> Callable[[SlotOutcome], Tensor]:
    """The objective of a cell that was just reset, as a reward [drops] after each of its slots."""
    totals = torch.zeros(())

    def goodput(outcome: SlotOutcome) -> Tensor:
        return outcome.delivered.sum(1)

    def rise_in_log_throughput(outcome: SlotOutcome) -> Tensor:
        nonlocal totals
        before, totals = totals, totals + outcome.delivered
        floor = slots * THROUGHPUT_FLOOR
        return (totals.clamp_min(floor) / before.clamp_min(floor)).log().sum(1)

    def minus_late_packets(outcome: SlotOutcome) -> Tensor:
        return -(outcome.discarded > 0).sum(1).to(outcome.discarded)

    def perceived_mbps(outcome: SlotOutcome) -> Tensor:
        """Size over delay, of each file whose last bit has just arrived."""
        nonlocal totals
        queues = cell.queues
        assert queues is not None
        before, totals = totals, queues.sent
        finished = (before < queues._ends) & (queues._ends <= totals)
        delay_us = (cell.slot - queues._arrival).clamp_min(1) * cell.system.slot_us
        return (finished * queues._sizes / delay_us).sum((1, 2)).to(outcome.delivered)

    return {
        "sum_log_throughput": rise_in_log_throughput,
        "late_share": minus_late_packets,
        "perceived_mbps": perceived_mbps,
    }.get(cell.scenario.objective, goodput)


def worth(scenario: Scenario, objective: float) -> float:
    """The objective as a positive figure, of which 1% more is a like gain in every scenario."""
    if scenario.objective == "sum_log_throughput":
        return math.exp(objective / scenario.source.system.users)
    return 1 - objective if scenario.objective == "late_share" else objective
