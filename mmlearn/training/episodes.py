"""Training over time: a policy plays some drops of a cell, slot by slot."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mmlearn.cell.loop import Cell
from mmlearn.cell.outcome import SlotOutcome
from mmlearn.cell.scenario import Scenario
from mmlearn.core.decisions import Decision
from mmlearn.core.drops import FOLLOW, Drops
from mmlearn.training.batches import Batch
from mmlearn.training.rewards import Reward, rewards_of, weighted_sum_rate


class Episode(NamedTuple):
    """Some slots of some drops, as a policy played them.

    outcomes: what came of each slot. Each tensor has a first axis for the slots.
    rewards: [slots, drops]. memory: the policy's, after the last slot.
    """

    scenario: Scenario
    outcomes: SlotOutcome
    rewards: Tensor
    memory: dict[Any, Any]

    def returns(self, discount: float) -> Tensor:
        """[slots, drops]: G_t = r_t + discount x G_(t+1), which is 0 after the last slot."""
        returns = self.rewards.clone()
        for slot in reversed(range(len(returns) - 1)):
            returns[slot] += discount * returns[slot + 1]
        return returns


@dataclass(frozen=True)
class CellDrops:
    """Drops that are still to be played. Their course depends on the policy."""

    scenario: Scenario
    numbers: Sequence[int]
    split: str

    def to(self, device: torch.device) -> "CellDrops":
        source = replace(self.scenario.source, device=str(device))
        return replace(self, scenario=replace(self.scenario, source=source))

    def cell(self, repeats: int = 1) -> Cell:
        """All the drops `repeats` times over. Repeats share fading, arrivals and error draws."""
        return Cell(self.scenario, [*self.numbers] * repeats, self.split)


def needs_cell(scenario: Scenario) -> bool:
    """Whether a schedule's worth depends on more than the channel of its users in one slot."""
    return (
        scenario.slots > 1
        or scenario.names_objective
        or bool(scenario.constraints)
        or scenario.loses_data
        or scenario.source.beams == FOLLOW
        or scenario.has_queues
        or scenario.changes_sendings
    )


def present_batch(cell: Cell, known: Drops) -> Batch:
    """The slot that the cell is about to run."""
    return Batch(cell.truth.channel, known, cell.system, cell.scenario.scoring, cell.truth)


@torch.no_grad()
def play(
    cell: Cell,
    decide: Callable[[Drops], Decision],
    reward: Reward,
    slots: int,
    warm_up_slots: int = 0,
    watch: Callable[[], None] = lambda: None,
) -> Episode:
    """Run `slots` slots, after `warm_up_slots` that are no part of the episode.

    The default reward is the objective's rise in a slot, times the slots of a drop.
    watch: called after the reset, and after every slot.
    """
    known, outcomes, rewards = cell.reset(), [], []
    watch()
    for _ in range(warm_up_slots):
        known, _ = cell.step(decide(known))
        watch()
    merit = cell.merit_so_far()[0] if reward is weighted_sum_rate else None
    for _ in range(slots):
        batch = present_batch(cell, known) if merit is None else None
        known, outcome = cell.step(decide(known))
        outcomes.append(outcome)
        watch()
        if merit is not None:
            before, merit = merit, cell.merit_so_far()[0]
            rewards.append(((merit - before) * cell.scenario.slots).to(outcome.rates))
        elif batch is not None:
            senders = outcome.users.flatten(0, 1)[:, None]
            by_row = rewards_of(reward, replace(batch, outcome=outcome), senders)
            rewards.append(by_row.view(-1, cell.system.subcarriers).mean(1))
    stacked = SlotOutcome(*map(torch.stack, zip(*outcomes, strict=True)))
    return Episode(cell.scenario, stacked, torch.stack(rewards), known.memory)
