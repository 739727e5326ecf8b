"""The learning rule of the pointer for cells: each block, and each user, gets its own credit."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from mmlearn.cell.link import MCSLink
from mmlearn.errors import InputError, require_integer, require_number
from mmlearn.phy.mcs import failure_probability, thresholds
from mmlearn.policy.networks.cell import USER_FEATURES, CellNetwork, Turn, perceptron
from mmlearn.training.losses import EpisodeLoss

_DISCOUNT, _TRACE = 0.95, 0.85
# In dB: how far the choice of MCS is blurred, so that it has a slope.
_BLUR = 0.3


class UserCredit(EpisodeLoss):
    """Trains a `CellNetwork`, in `updates` updates from each episode.

    Margins: after a slot the true SINR is known, and so is the goodput that any margin would have
    given. That expected goodput is differentiated.
    Weights: a user's reward is its goodput over its usual rate, less 1 for each place that it takes.
    A critic learns what each user's state is worth, and the noise on the user's own log weight is
    credited with its own advantage. `weight_share` scales this part, and 0 turns it off.
    """

    def __init__(self, updates: int = 6, weight_share: float = 1) -> None:
        require_integer("loss.updates", updates)
        require_number("loss.weight_share", weight_share, 0, 100)
        self.count, self.weight_share = updates, weight_share
        self.critic = perceptron(USER_FEATURES, 32)

    def learn(self, policy: Any, episode: Any) -> Iterator[Tensor]:
        if not isinstance(policy, CellNetwork) or episode.scenario.source.system.subcarriers > 1:
            raise InputError("loss=user_credit trains policy=cell, on one subcarrier")
        turns = Turn(*map(torch.stack, zip(*episode.memory["turns"], strict=True)))
        outcomes, link = episode.outcomes, episode.scenario.link
        users = outcomes.users[:, :, 0]
        advantage, target = self._advantages(
            turns.features, _user_rewards(users, outcomes.delivered)
        )
        with torch.no_grad():
            before = (turns.nudge - policy.weight(turns.features)[..., 0]).square()
        for part in torch.randperm(len(users)).tensor_split(min(self.count, len(users))):
            features = turns.features[part]
            loss = (self.critic(features)[..., 0] - target[part]).square().mean()
            after = (turns.nudge[part] - policy.weight(features)[..., 0]).square()
            ratio = ((before[part] - after) / (2 * policy.exploration**2)).clamp_max(5).exp()
            gain = torch.minimum(ratio * advantage[part], ratio.clamp(0.8, 1.2) * advantage[part])
            loss = loss - self.weight_share * gain.mean()
            if isinstance(link, MCSLink):
                margins = turns.margin_db[part] + policy.margin(turns.blocks[part])[..., 0]
                hoped, true = (x[part, :, 0] for x in (outcomes.expected_rates, outcomes.rates))
                most = turns.backlog[part] / episode.scenario.source.system.symbols_a_slot
                goodput = _expected_goodput(link, hoped, true, margins, most)
                loss = loss - 10 * (goodput / hoped.clamp_min(1)).sum() / (
                    hoped > 0
                ).sum().clamp_min(1)
            yield loss

    @torch.no_grad()
    def _advantages(self, features: Tensor, rewards: Tensor) -> tuple[Tensor, Tensor]:
        """Generalised advantages [slots, drops, K], scaled, and what the critic should predict."""
        values = self.critic(features)[..., 0]
        advantage = torch.zeros_like(values)
        for slot in reversed(range(len(values) - 1)):
            ahead = values[slot + 1] + _TRACE * advantage[slot + 1]
            advantage[slot] = rewards[slot] + _DISCOUNT * ahead - values[slot]
        return (advantage - advantage.mean()) / (advantage.std() + 1e-9), advantage + values


def _user_rewards(users: Tensor, delivered: Tensor) -> Tensor:
    """[slots, drops, K]: the rise in a user's log throughput, less the mean rise of one place."""
    sent = torch.zeros_like(delivered).scatter_add_(
        2, users.clamp_min(0), (users >= 0).to(delivered)
    )
    rise = delivered / (delivered.sum(0) + 10)
    return rise / (rise.sum((0, 2), True) / sent.sum((0, 2), True)).clamp_min(1e-9) - sent


def _expected_goodput(
    link: MCSLink, hoped: Tensor, true: Tensor, margins_db: Tensor, most: Tensor
) -> Tensor:
    """Of blocks whose rates were `hoped` and `true`, and whose users had `most` to send."""
    efficiencies, needed = (x.to(true) for x in thresholds(link.table, link.target))
    hoped_sinr, true_sinr = (torch.expm1(math.log(2) * x)[..., None] for x in (hoped, true))
    room = 10 * (hoped_sinr.clamp_min(1e-9) / needed[1:]).log10() - margins_db[..., None]
    each = efficiencies.minimum(most[..., None]) * (
        1 - failure_probability(true_sinr, efficiencies)
    )
    return each[..., 0] + ((room / _BLUR).sigmoid() * each.diff()).sum(-1)
