"""An episode played again: how much likelier each of a policy's choices is now than it was."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from mmlearn.policy.decoding import Rollout, decode_again
from mmlearn.policy.networks.over_time import PointedSlot, UserNetwork
from mmlearn.policy.networks.priority import Played, PriorityNetwork
from mmlearn.policy.networks.user_state import UserState


class Replay(ABC):
    """features: [slots, rows, K, features], what a critic reads of each slot."""

    features: Tensor

    @abstractmethod
    def log_ratios(self, slots: Tensor) -> Tensor:
        """[slots, rows, choices]: log(probability now / probability in play), with gradients."""

    def counted(self, slots: Tensor) -> Tensor | float:
        """1 for each choice that can have changed anything, and else 0."""
        return 1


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


class Pointings(Replay):
    """A `UserNetwork`'s choices are its picks and its levels of power."""

    def __init__(self, policy: UserNetwork, played: Sequence[PointedSlot], places: int) -> None:
        self._policy, self._places = policy, places
        self._played = tree_map(lambda *slots: torch.stack(slots), *played)
        self.features = self._played.features
        with torch.no_grad():
            parts = torch.arange(len(played)).split(8)
            self._then = torch.cat([self._log_probabilities(slots) for slots in parts])

    def log_ratios(self, slots: Tensor) -> Tensor:
        return self._log_probabilities(slots) - self._then[slots]

    def _log_probabilities(self, slots: Tensor) -> Tensor:
        # The slots join the drops, so that the network meets the shapes that it met in play.
        features, overlaps, pointed = tree_map(lambda x: x[slots].flatten(0, 1), self._played)
        outputs = self._policy(UserState(features, overlaps, self._places))
        return pointed.log_probabilities(outputs).unflatten(0, (len(slots), -1))


class Decodings(Replay):
    """The choices of a policy that decodes step by step are its picks and its link margins.

    It lives in the policy's memory while the episode is played. Decoding copies the lists that it
    finds there, and leaves an object such as this alone.
    """

    def __init__(self) -> None:
        self._rollouts: list[Rollout] = []
        self._states: list[Tensor] = []
        self._then: list[Tensor] = []

    def add(self, rollout: Rollout, features: Tensor) -> None:
        self._rollouts.append(rollout)
        self._states.append(features)
        self._then.append(_log_probabilities_of(rollout))

    def finished(self) -> "Decodings":
        self.features = torch.stack(self._states)
        return self

    def log_ratios(self, slots: Tensor) -> Tensor:
        numbers: Any = slots.tolist()
        now = [_log_probabilities_of(decode_again(self._rollouts[slot])) for slot in numbers]
        return torch.stack(now) - torch.stack([self._then[slot] for slot in numbers])


def _log_probabilities_of(rollout: Rollout) -> Tensor:
    """[rows, choices], of a rollout with one sample."""
    by_option = torch.stack(rollout.logits, 2).log_softmax(-1)
    picks = by_option.gather(-1, rollout.picks[..., None])[:, 0, :, 0]
    margins = rollout.margin_log_likelihood()
    return picks if margins is None else torch.cat([picks, margins], -1)
