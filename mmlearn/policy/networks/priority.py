"""The network for a cell over time. It learns each user's priority, and greedy then selects."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from mmlearn.core.backend import has_kernel
from mmlearn.core.decisions import Decision
from mmlearn.core.drops import Drops
from mmlearn.core.errors import require_boolean, require_integer, require_number
from mmlearn.core.system import System
from mmlearn.policy.base import DirectPolicy
from mmlearn.policy.inputs import PolicyInputs
from mmlearn.policy.networks.corrected_index import corrected_index
from mmlearn.policy.networks.over_users import OverUsers
from mmlearn.policy.networks.user_state import feature_count, needed_of, own_fields_in, user_state
from mmlearn.policy.replay import Replay, Replayable, played_slots
from mmlearn.scheduling.band import MCS_SHARE, shares_queues, subcarrier_by_subcarrier
from mmlearn.scheduling.index import Steering
from mmlearn.search.candidates import CandidateRates
from mmlearn.search.local_search import extend_greedily


class Played(NamedTuple):
    """What the network keeps of a slot in training, for its loss.

    state: [rows, K, features]. mean, action: [rows, K], its output before and after the noise.
    """

    state: Tensor
    mean: Tensor
    action: Tensor


class PriorityNetwork(DirectPolicy, Replayable):
    """Gives each user the logarithm of a weight, and serves the users that greedy then picks.

    It reads every field that has one number for each user. It learns by `EpisodePPO`.

    fields: the names of the fields of your own parts. None is all that the training scenario has.
    from_index: learn a correction to the index's weights, and not the weights from scratch.
    overlaps: let it see which users are in each other's way.
    noise: the deviation of the Gaussian noise on its output when training begins.
    """

    makes_own_weights = True
    learning_rate = 0.004
    exploring_noise: Tensor

    def __init__(
        self,
        width: int = 48,
        fields: Sequence[str] | None = None,
        from_index: bool = False,
        overlaps: bool = True,
        noise: float = 1.0,
    ) -> None:
        require_integer("policy.width", width, 2)
        require_boolean("policy.from_index", from_index)
        require_boolean("policy.overlaps", overlaps)
        require_number("policy.noise", noise, 1e-3, 10)
        super().__init__()
        self.further_fields = tuple(fields or ())
        self._from_index, self._overlaps = from_index, overlaps
        wanted = ("channel", *needed_of(self.further_fields), *type(self).needs)
        self.needs = tuple(dict.fromkeys(wanted))
        features = feature_count(self.further_fields)
        self.actor, self.critic = OverUsers(features, width), OverUsers(features, width)
        self.register_buffer("exploring_noise", torch.tensor(float(noise)))

    @classmethod
    def arguments_for_training(cls, known: Drops) -> dict[str, Any]:
        return {"fields": own_fields_in(known)}

    @has_kernel
    def decide(self, inputs: PolicyInputs) -> Decision:
        drops, system = inputs.known, inputs.system
        state, _ = user_state(drops, system, self.further_fields, self._overlaps, inputs.backend)
        action = mean = self.actor(state, system.scheduled)
        if self.training:
            action = mean + self.exploring_noise * torch.randn_like(mean)
            drops.memory.setdefault("played", []).append(Played(state, mean, action))
        steered = Steering(action, torch.zeros_like(action), torch.zeros_like(action))
        if self._from_index:
            steered = corrected_index(action, drops, system)

        def greedy(own: Drops, told: System) -> Decision:
            model = (told.snr, told.distortion, told.receiver, own.weights, inputs.backend)
            nobody = inputs.users[: len(own), :0]
            return Decision(
                extend_greedily(CandidateRates(own.channel, *model), nobody, told.scheduled)
            )

        weighted = steered.applied_to(drops)
        if shares_queues(drops, system):
            carried = MCS_SHARE if "age" in drops else 1
            return subcarrier_by_subcarrier(greedy, weighted, system, carried)
        return greedy(weighted, system)

    def replay_of(self, memory: dict[Any, Any], places: int) -> Replay:
        return NoisyWeights(self, played_slots(self, PriorityNetwork, memory), places)

    def own_critic(self) -> nn.Module:
        return self.critic

    def shrink_exploring_noise(self, factor: float, least: float) -> None:
        # A noise that began below the least stays where it is.
        least = min(least, float(self.exploring_noise))
        self.exploring_noise.mul_(factor).clamp_min_(least)


class NoisyWeights(Replay):
    """The priority network's choices are its users' log weights, with Gaussian noise."""

    def __init__(self, policy: PriorityNetwork, played: Sequence[Played], places: int) -> None:
        self._policy, self._places, self._noise = policy, places, policy.exploring_noise.clone()
        self.features, self._means, self._actions = map(torch.stack, zip(*played, strict=True))

    def log_ratios(self, slots: Tensor) -> Tensor:
        action, then = self._actions[slots], self._means[slots]
        now = self._policy.actor(self.features[slots], self._places)
        return ((action - then).square() - (action - now).square()) / (2 * self._noise**2)

    def counted(self, slots: Tensor) -> Tensor:
        """The weight of a user with no data changes nothing."""
        return self.features[slots, ..., 0]
