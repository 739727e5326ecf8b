"""The learning rules. Each turns several sampled schedules of every drop into a loss."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import torch
from torch import Tensor, nn

from mmlearn.core.decisions import Decision
from mmlearn.core.errors import InputError, require_number, warn
from mmlearn.core.parts import refuse_hidden_settings, refuse_skipped_methods
from mmlearn.phy.tensors import take_users
from mmlearn.policy.base import Policy
from mmlearn.policy.decoding import Rollout, act, decode_again
from mmlearn.policy.inputs import PolicyInputs
from mmlearn.training.batches import Batch
from mmlearn.training.episodes import Episode


class Samples(NamedTuple):
    """Several sampled schedules of each drop, which are `users` [drops, samples, S].

    log_probabilities: [drops, samples, S, C + 1], of the C users considered and of stopping.
    reward: [drops, samples]. Over time it is the discounted return from this slot on.

    Over time the samples of a drop have gone separate ways. `rollout`, `inputs` and `encoded` then
    have a row for each sample of each drop, which `by_drop` arranges as [drops, samples].
    """

    rollout: Rollout
    log_probabilities: Tensor
    reward: Tensor

    @classmethod
    def of(cls, rollout: Rollout, reward: Tensor) -> "Samples":
        by_row = torch.stack(rollout.logits, 2).log_softmax(-1)
        return cls(rollout, _by_drop(by_row, len(reward)), reward)

    @property
    def policy(self) -> Policy:
        return self.rollout.policy

    @property
    def inputs(self) -> PolicyInputs:
        """What the policy was given, before any shortlist."""
        return self.rollout.inputs

    @property
    def encoded(self) -> Any:
        """What the policy's `encode` returned, with its gradients."""
        return self.rollout.encoded

    @property
    def users(self) -> Tensor:
        """[drops, samples, S], padded with -1."""
        return _by_drop(self.rollout.users, len(self.reward))

    def by_drop(self, values: Tensor) -> Tensor:
        """One value for each row of `inputs` or `encoded`, as [drops, samples] or [drops, 1]."""
        return _by_drop(values[:, None], len(self.reward))

    def again(self) -> "Samples":
        """The same schedules and rewards, with the probabilities that the policy gives them now."""
        return self.of(decode_again(self.rollout), self.reward)

    @property
    def log_likelihood(self) -> Tensor:
        """[drops, samples]: of each sampled sequence, and of its margins if it has any."""
        picks = _by_drop(self.rollout.picks, len(self.reward))
        picked = self.log_probabilities.gather(-1, picks[..., None]).sum((-1, -2))
        margins = self.rollout.margin_log_likelihood()
        return picked if margins is None else picked + _by_drop(margins, len(self.reward))

    @property
    def entropy(self) -> Tensor:
        """Of a whole sequence in nats, averaged over the samples."""
        return -(self.log_probabilities.exp() * self.log_probabilities).sum((-1, -2)).mean()


@dataclass(frozen=True, kw_only=True)
class Loss(ABC):
    """A learning rule, from several sampled schedules of each drop to a number to make smaller.

    A subclass writes `__call__`. There `samples.reward` and `samples.log_likelihood` are both
    [drops, samples]. With its answer L and the entropy H of the samples, training minimises

        L - entropy_bonus x (1 - step / max_steps) x H,

    so the bonus keeps the policy exploring, and falls linearly to zero. Any torch module or
    parameter that a loss holds is trained with the policy.

    For example:

        class Plain(mmlearn.Loss):
            def __call__(self, samples, batch):
                advantage = samples.reward - samples.reward.mean(1, keepdim=True)
                return -(advantage * samples.log_likelihood).mean()

        mmlearn.train(mmlearn.PointerNetwork, loss=Plain(entropy_bonus=0.1))
    """

    entropy_bonus: float = 0.0

    def __post_init__(self) -> None:
        require_number("loss.entropy_bonus", self.entropy_bonus, 0, 100)

    def prepared_for_training(self, policy: Policy, seed: int) -> Self:
        """Itself, or a copy with parts that depend on the policy. A run asks for it first."""
        return self

    def held_during_a_run(self) -> AbstractContextManager[None]:
        """Held open for as long as a run takes its steps."""
        return nullcontext()

    @abstractmethod
    def __call__(self, samples: Samples, batch: Batch) -> Tensor | Iterator[Tensor]:
        """The one number to make smaller. To get several updates, yield one number for each."""


class EpisodeLoss(Loss):
    """A rule that learns from a whole episode, which the policy played in training mode.

    A subclass writes `learn`. There `episode.rewards` is [slots, drops], and `episode.memory` holds
    what the policy kept. The optimiser takes one step after each number that it yields.

    For example, this rule is for a policy that adds noise to its parameter `margin`, and keeps
    each slot's trial m [drops]. It minimises E[(r - mean r) (m - margin)^2], which pulls the margin
    towards the trials that earned more than the mean:

        class Nudge(mmlearn.EpisodeLoss):
            def learn(self, policy, episode):
                tried = torch.stack(episode.memory["tried"])
                advantage = episode.rewards - episode.rewards.mean(0)
                yield (advantage * (tried - policy.margin).square()).mean()
    """

    # Training cannot know the entropy of its choices, so only `learn` can add `entropy_bonus`.
    adds_its_own_bonus: ClassVar[bool] = False

    @abstractmethod
    def learn(self, policy: Policy, episode: Episode) -> Iterator[Tensor]:
        """Yield one number to make smaller for each update. The episode holds no gradients."""

    def plays_of_a_drop(self) -> int:
        """How often each drop is played, with the same fading and arrivals.

        The episode has all the drops of the first play, then those of the second, and so on.
        """
        return 1

    def decision_in_episode(self, policy: Policy, inputs: PolicyInputs) -> Decision:
        """How a slot is played. A loss may keep what it will need in `inputs.known.memory`."""
        return act(policy, inputs, explore=True)

    def __call__(self, samples: Samples, batch: Batch) -> Tensor:
        raise InputError(f"{type(self).__name__} learns from episodes, and not from samples")


class Reinforce(Loss):
    """REINFORCE: -E[(R - b) log p] / s, over rewards R and likelihoods p [drops, samples].

    The baseline b is the mean reward of the same drop's samples, and s is how much they differ.
    For example:

        mmlearn.train(mmlearn.PointerNetwork, loss=mmlearn.Reinforce(entropy_bonus=0.15))
    """

    def __call__(self, samples: Samples, batch: Batch) -> Tensor:
        advantage = samples.reward - samples.reward.mean(1, keepdim=True)
        return -(advantage / _spread(samples) * samples.log_likelihood).mean()


class Imitation(Loss):
    """-E[log p*], where p* [drops] is the likelihood of each drop's best sample.

    For example:

        mmlearn.train(mmlearn.PointerNetwork, loss=mmlearn.Imitation())
    """

    def __call__(self, samples: Samples, batch: Batch) -> Tensor:
        return -samples.log_likelihood.gather(1, samples.reward.argmax(1, keepdim=True)).mean()


@dataclass(frozen=True, kw_only=True)
class Relaxed(Loss):
    """Minus a relaxed sum rate, differentiated through the rate function.

    Summing softmax((logits + noise) / `temperature`) over the steps gives each user a gate x in
    [0, 1]. The 2S users with the widest gates all send, with power x, and the objective is
    sum_k x_k r_k. ZF would null a user however faint, so r is the MMSE rate, which is smooth in x.
    Both x and r are [drops, samples, 2S].

    For example:

        mmlearn.train(mmlearn.PointerNetwork, loss=mmlearn.Relaxed(temperature=0.5))
    """

    temperature: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        require_number("loss.temperature", self.temperature, 1e-3, 1e3)

    def __call__(self, samples: Samples, batch: Batch) -> Tensor:
        rollout = samples.rollout
        assert rollout.noise is not None
        soft = ((samples.log_probabilities + rollout.noise) / self.temperature).softmax(-1)
        gates = soft[..., :-1].sum(2).clamp(1e-6, 1)
        gates, places = gates.topk(min(2 * batch.system.scheduled, gates.shape[-1]))
        users = take_users(rollout.shortlist, places)
        rates = batch.weighted_rates(users, gates.sqrt(), "mmse")
        return -(gates * rates).sum(-1).mean() / _spread(samples)


def check_loss(loss: Loss) -> None:
    """Say so before training, if a loss has something that would have no effect."""
    refuse_hidden_settings(loss)
    if isinstance(loss, EpisodeLoss):
        refuse_skipped_methods(loss, ["__call__"], instead="learn")
        if loss.entropy_bonus and not loss.adds_its_own_bonus:
            warn(f"mmlearn adds no entropy_bonus to {type(loss).__name__}, which is an EpisodeLoss")


def learned_parts(held: Any, depth: int = 3) -> nn.Module:
    """One module with all the modules and parameters in a loss's attributes, lists and dicts."""
    if isinstance(held, nn.Module):
        return held
    if isinstance(held, nn.Parameter):
        return nn.ParameterList([held])
    if isinstance(held, Loss):
        held = vars(held)
    if isinstance(held, list | tuple):
        held = dict(enumerate(held))
    parts = nn.Module()
    for name, value in held.items() if depth and isinstance(held, Mapping) else ():
        if list((part := learned_parts(value, depth - 1)).parameters()):
            # `add_module` would refuse a name with a dot, or that of a method.
            parts._modules[str(name)] = part  # noqa: SLF001
    return parts


def _by_drop(values: Tensor, drops: int) -> Tensor:
    """[repeats x drops, samples, ...] as [drops, repeats x samples, ...]."""
    if len(values) == drops:
        return values
    return values.unflatten(0, (-1, drops)).transpose(0, 1).flatten(1, 2)


def _spread(samples: Samples) -> Tensor:
    """How much a drop's samples differ. Dividing by it weights all operating points alike."""
    return samples.reward.var(1).mean().sqrt() + 1e-4 * samples.reward.mean().abs() + 1e-12
