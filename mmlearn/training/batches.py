"""The drops of a step in one slot, and the rewards of their schedules.

A batch is a function of its drops' numbers, so a run can be repeated or resumed.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mmlearn.cell.known import Briefing, History
from mmlearn.cell.loop import Cell
from mmlearn.cell.outcome import SlotOutcome
from mmlearn.cell.scenario import Scenario
from mmlearn.cell.scoring import Scoring, checked_score, quickest
from mmlearn.core.drops import FOLLOW, Drops
from mmlearn.core.errors import InputError
from mmlearn.core.parts import is_built_in
from mmlearn.core.system import System
from mmlearn.csi.knowledge import Knowledge
from mmlearn.phy.combiner import beams_to_chains, on_following_beams
from mmlearn.phy.rates import single_user_rates
from mmlearn.phy.tensors import take_users


class Setting(NamedTuple):
    """The operating point of a batch, and whether its users get random weights."""

    scenario: Scenario
    weighted: bool


@dataclass(frozen=True)
class Batch:
    """The drops of one step. With F subcarriers, a drop takes F consecutive rows.

    channel: the true one, [drops, K, N]. known: what the policy may see.
    truth: the true drops, which a scoring is shown as it is in evaluation.
    outcome: what came of the slot, for a reward in a cell.
    curves: a loss may put numbers in here, which TensorBoard shows as `train/<name>`.
    """

    channel: Tensor
    known: Drops
    system: System
    scoring: Scoring
    truth: Drops | None = None
    outcome: SlotOutcome | None = None
    curves: dict[str, Tensor] = field(default_factory=dict)

    def rows(self, count: int) -> "Batch":
        """The first rows alone."""
        truth = self.truth and self.truth[:count]
        return replace(self, channel=self.channel[:count], known=self.known[:count], truth=truth)

    def to(self, device: torch.device) -> "Batch":
        truth = self.truth and self.truth.to(device)
        return replace(
            self, channel=self.channel.to(device), known=self.known.to(device), truth=truth
        )

    def rates(
        self, users: Tensor, amplitudes: Tensor | None = None, receiver: str | None = None
    ) -> Tensor:
        """The true rate of each of users [drops, samples, picks], and 0 for a place holding -1.

        `amplitudes`, of the same shape, scale their channels.
        """
        channel = take_users(self.channel, users)
        if amplitudes is not None:
            channel = channel * amplitudes[..., None]
        system = replace(self.system, receiver=receiver) if receiver else self.system
        by_drop = channel.unflatten(0, (-1, system.subcarriers))
        if self.known.combiner == FOLLOW:
            known = take_users(self.known.channel, users).view_as(by_drop).movedim(1, -3)
            (on_beams,) = on_following_beams([by_drop.movedim(1, -3)], known, system.rf_chains)
            by_drop = beams_to_chains(on_beams.movedim(-3, 1).contiguous(), system.combiner)
        drops, scoring = self.truth or self.known, quickest(self.scoring, system, by_drop)
        return checked_score(scoring, by_drop, drops, system)["rates"].flatten(0, 1)

    def weighted_rates(
        self, users: Tensor, amplitudes: Tensor | None = None, receiver: str | None = None
    ) -> Tensor:
        """`rates`, times the users' weights where the batch has them."""
        rates = self.rates(users, amplitudes, receiver)
        return rates * take_users(self.known.weights, users) if "weights" in self.known else rates


def draw_batch(
    setting: Setting, numbers: Sequence[int], split: str, needs: Sequence[str] = ()
) -> Batch:
    """needs: the policy's. The channel on all M beams is kept only if it is among them."""
    scenario = setting.scenario
    source = scenario.source
    truth, known = _opening_slot(scenario, numbers, split)
    truth, known = truth.replace(beamspace=None), known.with_memory(None)
    if "beamspace" not in needs:
        known = known.replace(beamspace=None)
    if setting.weighted:
        known = known.replace(weights=_fair_weights(source.draw(numbers, split, 1), source.system))
    return Batch(truth.channel, known, source.system, scenario.scoring, truth)


def _opening_slot(scenario: Scenario, numbers: Sequence[int], split: str) -> tuple[Drops, Drops]:
    """The true drops of slot 0, and what `Cell.reset` would tell a scheduler of them."""
    parts = (scenario.scoring, scenario.link, scenario.traffic, *scenario.parts_of_the_air)
    if not all(map(is_built_in, (*parts, *scenario.metrics))):
        # A user's part may offer fields out of its memory, which only a cell keeps.
        cell = Cell(scenario, numbers, split)
        known = cell.reset()
        return cell.truth, known

    source = scenario.source
    knowledge = Knowledge(scenario.csi, source, copies=1)
    # A CSI that tracks has been listening since before slot 0.
    for truth, shared in scenario.draw_slots(numbers, split):
        knowledge.observe(truth, shared)
        if truth.slot == 0:
            break
    band = source.system.subcarriers
    shape = (len(truth) // band, source.system.users)
    zeros = torch.zeros(shape, dtype=source.dtype, device=source.device)
    state = History(scenario.fairness, 1, zeros).known() | {"margin_db": zeros}
    state["headroom_db"] = truth.headroom_db[::band] if "headroom_db" in truth else zeros
    (known,) = Briefing(scenario, 1, zeros).known(knowledge.by_copy, state, ())
    return truth, known


def _fair_weights(other_slot: Drops, system: System) -> Tensor:
    """Random weights that favour weak users, judged on fading that the policy will not meet."""
    rates = single_user_rates(other_slot.channel, system.snr, system.distortion)
    rows = []
    for rng, rate in zip(other_slot.generators(), rates.numpy(force=True), strict=True):
        luck = np.exp(rng.uniform(0.1, 0.7) * rng.standard_normal(len(rate)))
        weights = luck / (rate + 0.3) ** rng.uniform(0, 1)
        rows.append(weights / np.median(weights))
    return torch.from_numpy(np.stack(rows)).to(rates)


# From a batch and its schedules [drops, samples, S], padded with -1, to [drops, samples]. It may
# instead give each user's part of that, as [drops, samples, K].
Reward = Callable[[Batch, Tensor], Tensor]


def weighted_sum_rate(batch: Batch, users: Tensor) -> Tensor:
    """The default reward, sum_k w_k r_k by the batch's scoring. Without weights, the sum rate.

    users: [drops, samples, S], padded with -1. Returns [drops, samples].
    In a cell it stands for the scenario's objective, whose rise in a slot is then the reward.
    """
    return batch.weighted_rates(users).sum(-1)


def _name_of(reward: Reward) -> str:
    """That of the function, also within a `partial`, or else that of the object's class."""
    function = getattr(reward, "func", reward)
    return getattr(function, "__name__", type(function).__name__)


def rewards_of(reward: Reward, batch: Batch, users: Tensor) -> Tensor:
    """[drops, samples]: `reward(batch, users)`, checked."""
    rewards = rewards_as_given(reward, batch, users)
    return rewards.sum(-1) if rewards.ndim == 3 else rewards


def rewards_as_given(reward: Reward, batch: Batch, users: Tensor) -> Tensor:
    """As `rewards_of`, but with a last axis for the users if the reward has one."""
    rewards, shape = reward(batch, users), users.shape[:2]
    by_user = (*shape, batch.system.users)
    if not isinstance(rewards, Tensor) or rewards.shape not in (shape, by_user):
        found = list(rewards.shape) if isinstance(rewards, Tensor) else type(rewards).__name__
        raise InputError(
            f"reward must return [drops, samples], here {list(shape)}, not {found}. With a part "
            f"for each user, that is {list(by_user)}"
        )
    if not rewards.isfinite().all():
        raise InputError(
            f"{_name_of(reward)}: the reward returned NaN or infinity, at {batch.system}"
        )
    return rewards.to(batch.channel.real.dtype)
