"""`loss=hindsight`: the learning rule of the shipped weights `cell`."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from mmlearn.cell.link.mcs import MCSLink
from mmlearn.core.errors import InputError, require_integer
from mmlearn.phy.mcs import failure_probability, thresholds
from mmlearn.phy.rates import sinr_of
from mmlearn.policy.base import Policy
from mmlearn.policy.networks.cell import CellNetwork, Turn
from mmlearn.training.episodes import Episode
from mmlearn.training.losses import EpisodeLoss

# In dB: how far the choice of MCS is blurred, so that it has a slope. More makes margins too large.
_BLUR = 0.08


@dataclass(frozen=True, kw_only=True)
class Hindsight(EpisodeLoss):
    """Trains the margins of a `CellNetwork`, in `updates` updates from each episode.

    After a slot the true SINR is known, and so is the goodput that any margin would have given.
    The loss is minus that goodput, as a share of the rate that was hoped for.
    """

    updates: int = 12

    def __post_init__(self) -> None:
        require_integer("loss.updates", self.updates)

    def learn(self, policy: Policy, episode: Episode) -> Iterator[Tensor]:
        link, system = episode.scenario.link, episode.scenario.source.system
        if not (isinstance(policy, CellNetwork) and isinstance(link, MCSLink)):
            raise InputError("loss=hindsight trains policy=cell, with link=mcs")
        turns = Turn(*map(torch.cat, zip(*episode.memory["turns"], strict=True)))
        outcomes = episode.outcomes
        hoped, true = (rates.flatten(0, 2) for rates in (outcomes.expected_rates, outcomes.rates))
        most = turns.backlog / system.symbols_a_slot
        for part in torch.randperm(len(true)).tensor_split(min(self.updates, len(true))):
            margins = turns.margin_db[part] + policy.margin(turns.features[part])[..., 0]
            goodput = _expected_goodput(link, hoped[part], true[part], margins, most[part])
            yield -(goodput / hoped[part].clamp_min(1)).mean()


def _expected_goodput(
    link: MCSLink, hoped: Tensor, true: Tensor, margins_db: Tensor, most: Tensor
) -> Tensor:
    """Of blocks whose rates were `hoped` and `true`, and whose users had `most` to send."""
    efficiencies, needed = (x.to(true) for x in thresholds(link.table, link.target))
    hoped_sinr, true_sinr = (sinr_of(x)[..., None] for x in (hoped, true))
    room = 10 * (hoped_sinr.clamp_min(1e-9) / needed[1:]).log10() - margins_db[..., None]
    each = efficiencies.minimum(most[..., None]) * (
        1 - failure_probability(true_sinr, efficiencies)
    )
    return each[..., 0] + ((room / _BLUR).sigmoid() * each.diff()).sum(-1)
