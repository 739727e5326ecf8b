"""Choosing the beams and the users together."""

from dataclasses import dataclass

import torch
from torch import Tensor

from baselines._exact import ExactScheduler, greedy_users
from mmlearn import Decision, Drops, System
from mmlearn.core.backend import has_kernel
from mmlearn.core.errors import require_integer
from mmlearn.phy import take_users, user_rates
from mmlearn.phy.combiner import beams_to_chains, best_beams
from mmlearn.phy.tensors import power, take_beams
from mmlearn.search.local_search import exchange

# How many unused beams an exchange looks at.
_BEAMS_TRIED = 8


@dataclass
class Joint(ExactScheduler):
    """Sees all M beams, and returns N of them with its users.

    Each user can count on about N/S beams, so greedy first runs on channels cut down to that many.
    Then, `rounds` times, beams are exchanged for the users, and users for the beams. It starts
    from N/S rounded both ways, and keeps the better result.

    It seeks the highest weighted AQNM sum rate R(U, B) of users U on beams B, from the `beamspace`
    [drops, K, M].

    For example:

        users, beams, _ = Joint().decide(drops, system)  # int64 [drops, S] and [drops, N]
    """

    rounds: int = 2
    needs = ("beamspace",)

    def __post_init__(self) -> None:
        require_integer("scheduler.rounds", self.rounds)

    @has_kernel
    def schedule(self, drops: Drops, system: System) -> Decision:
        share = system.rf_chains // system.scheduled
        first, second = (
            self._alternate(drops, system, min(count, system.antennas))
            for count in (share, share + 1)
        )
        better = (second[2] > first[2])[:, None]
        return Decision(second[0].where(better, first[0]), second[1].where(better, first[1]))

    def _alternate(self, drops: Drops, system: System, own: int) -> tuple[Tensor, Tensor, Tensor]:
        """The users, the beams and their sum rate."""
        beamspace = drops.beamspace
        strongest = power(beamspace).topk(own).indices
        cut = torch.zeros_like(beamspace).scatter_(-1, strongest, beamspace.gather(-1, strongest))
        users = greedy_users(self._rates(cut, drops, system), system)
        beams = best_beams(_usefulness(take_users(beamspace, users)), system.rf_chains)
        for _ in range(self.rounds):
            beams = _exchange_beams(drops, system, users, beams)
            on_chains = _on_chains(take_beams(beamspace, beams), beams, system)
            rates = self._rates(on_chains, drops, system)
            users = exchange(rates, users)
        return users, beams.sort().values, rates.of(users)


def _on_chains(channel: Tensor, beams: Tensor, system: System) -> Tensor:
    """What the ADCs get of channel [..., users, N] on beams [..., N], which are returned sorted."""
    if system.combiner == "one_stage":
        return channel
    order = beams.argsort(-1)[..., None, :].expand_as(channel)
    return beams_to_chains(channel.gather(-1, order), system.combiner)


def _usefulness(channel: Tensor) -> Tensor:
    """[drops, M]: the largest share of any scheduled user's energy that each beam carries."""
    gains = power(channel)
    return (gains / gains.sum(-1, keepdim=True).clamp_min(1e-30)).amax(1)


def _exchange_beams(drops: Drops, system: System, users: Tensor, beams: Tensor) -> Tensor:
    """Add the best unused beam and remove the least missed, while the sum rate rises."""
    channel = take_users(drops.beamspace, users)
    weights = take_users(drops.weights, users)[:, None] if "weights" in drops else 1
    usefulness = _usefulness(channel)
    tried = min(_BEAMS_TRIED, system.antennas - system.rf_chains)

    def best_of(options: Tensor) -> tuple[Tensor, Tensor]:
        on_chains = _on_chains(take_users(channel.mT, options).mT, options, system)
        rates = user_rates(on_chains, system.snr, system.distortion, system.receiver)
        value, index = (rates * weights).sum(-1).max(1, keepdim=True)
        return value, take_users(options, index)[:, 0]

    value, _ = best_of(beams[:, None])
    for _ in range(system.rf_chains if tried else 0):
        unused = usefulness.scatter(1, beams, -1).topk(tried).indices
        _, grown = best_of(torch.cat([beams[:, None].expand(-1, tried, -1), unused[..., None]], 2))
        places = torch.arange(grown.shape[1], device=grown.device)
        others = (places[:, None] + places[1:]) % len(places)
        new_value, shrunk = best_of(grown[:, others])
        improves = new_value > value * (1 + 1e-6)
        if not improves.any():
            break
        beams, value = shrunk.where(improves, beams), new_value.where(improves, value)
    return beams
