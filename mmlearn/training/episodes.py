"""Training over time: a policy plays some drops of a cell, slot by slot."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mmlearn.cell.loop import Cell
from mmlearn.cell.metrics.rates import OfUserGoodputs
from mmlearn.cell.outcome import THROUGHPUT_FLOOR, SlotOutcome
from mmlearn.cell.scenario import Scenario
from mmlearn.core.decisions import Decision
from mmlearn.core.drops import Drops
from mmlearn.training.batches import Batch, Reward, rewards_as_given, weighted_sum_rate

# Of the users' mean goodput: the least that a user counts as, for its long-run worth.
_LEAST_SHARE = 0.05


class _Played(NamedTuple):
    scenario: Scenario
    outcomes: SlotOutcome
    rewards: Tensor
    memory: dict[Any, Any]


class Episode(_Played):
    """Some slots of some drops, as a policy played them.

    outcomes: what came of each slot. Each tensor has a first axis for the slots.
    rewards: [slots, drops]. memory: the policy's, after the last slot.

    Each cell of a layout counts as a drop here, and all of them get the layout's reward.

    It unpacks into those four. It also has `curves`, as a `Batch` does, and this:
    user_rewards: [slots, drops, K], each user's part of `rewards`, or None if they have no parts.
    """

    user_rewards: Tensor | None = None

    @cached_property
    def curves(self) -> dict[str, Tensor]:
        """A loss may put numbers in here, which TensorBoard shows as `train/<name>`."""
        return {}

    def rewarded(self, rewards: Tensor) -> "Episode":
        """With other rewards, which are [slots, drops] or [slots, drops, K]."""
        if rewards.ndim == 2:
            return self._replace(rewards=rewards)
        episode = self._replace(rewards=rewards.sum(-1))
        episode.user_rewards = rewards
        return episode

    def with_further_rewards(self, further: Tensor) -> "Episode":
        """With further rewards [slots, drops], of which all users have an equal part."""
        if self.user_rewards is None:
            return self.rewarded(self.rewards + further)
        return self.rewarded(self.user_rewards + further[..., None] / self.user_rewards.shape[-1])

    def shared_among_cells(self) -> "Episode":
        """With each cell's reward replaced by the mean over its layout."""
        cells = self.scenario.source.channels.cells_in_a_layout
        own = self.rewards.unflatten(1, (-1, cells))
        return self.with_further_rewards((own.mean(2, keepdim=True) - own).flatten(1))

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
        if str(device) == self.scenario.source.device:
            return self
        source = replace(self.scenario.source, device=str(device))
        return replace(self, scenario=replace(self.scenario, source=source))

    def counting_every_slot(self) -> "CellDrops":
        """The same drops for an episode, which may lie wholly in slots that no metric counts."""
        scenario = self.scenario
        if not scenario.counted_slots.start:
            return self
        whole = replace(scenario, given_slots=scenario.played_slots, settling_slots=0)
        return replace(self, scenario=whole)

    def cell(self, repeats: int = 1) -> Cell:
        """All the drops `repeats` times over. Repeats share fading, arrivals and error draws."""
        return Cell(self.scenario, [*self.numbers] * repeats, self.split)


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

    The default reward is the objective's rise in a slot, times the counted slots of a drop.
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
            rise = ((merit - before) * len(cell.scenario.counted_slots)).to(outcome.rates)
            rewards.append(rise.repeat_interleave(len(outcome.rates) // len(rise)))
        elif batch is not None:
            senders = outcome.users.flatten(0, 1)[:, None]
            by_row = rewards_as_given(reward, replace(batch, outcome=outcome), senders)[:, 0]
            rewards.append(by_row.unflatten(0, (-1, cell.system.subcarriers)).mean(1))
    stacked = SlotOutcome(*map(torch.stack, zip(*outcomes, strict=True)))
    paid = torch.stack(rewards)
    return Episode(cell.scenario, stacked, paid, known.memory).rewarded(paid).shared_among_cells()


def with_long_run_rewards(episode: Episode, cell: Cell) -> Episode:
    """Each user earns the data that it delivers, times what that data is worth in the long run.

    For an objective f of the users' mean goodputs g, that worth is df/dg_k, which is 1 / g_k under
    proportional fairness. A scheduler that maximises this sum in every slot maximises f in the long
    run. g is the mean up to that slot over all that `cell` has played, so give it a warm-up. The
    objective's own rise would pay far more for a user's first turn than for its tenth.

    Under any other objective, nothing changes.
    """
    metric, delivered = episode.scenario.objective_metric, episode.outcomes.delivered
    if not isinstance(metric, OfUserGoodputs):
        return episode
    in_all = cell.user_goodputs().view_as(delivered[0]) * episode.scenario.slots
    before = in_all - delivered.flip(0).cumsum(0).flip(0)
    slots = torch.arange(cell.slot - len(delivered), cell.slot).to(delivered).clamp_min(1)
    # A user who was never served would otherwise be worth all the others together.
    least = _LEAST_SHARE * in_all.mean(1, keepdim=True) / cell.slot + 2 * THROUGHPUT_FLOOR
    with torch.enable_grad():
        goodput = (before / slots[:, None, None]).maximum(least).requires_grad_()
        (worth,) = torch.autograd.grad(metric.merit(metric.of(goodput)).sum(), goodput)
    return episode.rewarded(worth * delivered).shared_among_cells()
