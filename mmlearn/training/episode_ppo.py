"""Proximal policy optimisation on every slot of an episode."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool1d

from mmlearn.core.decisions import Decision
from mmlearn.core.errors import InputError, require_integer, require_number, warn
from mmlearn.policy.base import DirectPolicy, Policy
from mmlearn.policy.decoding import Rollout, decode, decode_again, fresh_noise, with_own_memory
from mmlearn.policy.inputs import PolicyInputs
from mmlearn.policy.networks.over_users import OverUsers
from mmlearn.policy.networks.user_state import UserState, feature_count
from mmlearn.policy.replay import Replay, Replayable
from mmlearn.training.episodes import Episode
from mmlearn.training.losses import EpisodeLoss

_CRITIC_WIDTH = 32
# The size of the rewards is measured over this many slots around each.
_SCALE_SLOTS = 41


@dataclass(frozen=True, kw_only=True)
class EpisodePPO(EpisodeLoss):
    """PPO with generalised advantage estimation (GAE), for any `Policy` or `UserNetwork`.

    It goes through all the slots that were played `epochs` times, in `parts` updates each time.
    Each choice, such as a pick, is an action of its own, with the loss

        -min(q A, clip(q, 1 - clip, 1 + clip) A).

    q [slots, drops, choices] is its probability now over that when it was played. A [slots, drops]
    is the advantage of its slot, from the rewards r and a critic's values V:

        A_t = d_t + discount x gae_lambda x A_(t+1), with d_t = r_t + discount x V_(t+1) - V_t.

    Where the reward has a part for each user, the critic learns each user's value from that part.
    A is still the sum over all users, since a pick takes something from the others too.

    entropy_bonus: this times -log(its probability) is added to each choice's A, for the whole run.
        Without it, a long run grows so sure of its picks that it stops learning.
    repeats: how often each drop is played. With several plays, A is taken relative to its mean over
        them, which removes the luck of the arrivals and the fading that they share.
    noise_decay, least_noise: where a network explores by noise on its outputs, that noise shrinks
        by this factor at each step, down to that.

    For example:

        scenario = mmlearn.Scenario(slots=20)
        mmlearn.train(mmlearn.PointerOverTime, scenario, loss=mmlearn.EpisodePPO(epochs=2))
    """

    epochs: int = 3
    parts: int = 8
    clip: float = 0.2
    discount: float = 0.95
    gae_lambda: float = 0.6
    noise_decay: float = 0.998
    least_noise: float = 0.4
    repeats: int = 1
    adds_its_own_bonus: ClassVar[bool] = True
    # `prepared_for_training` sets it in its copy. Checkpoints hold its weights under this name.
    _ppo_critic: nn.Module | None = field(default=None, init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        require_integer("loss.epochs", self.epochs)
        require_integer("loss.parts", self.parts)
        require_integer("loss.repeats", self.repeats)
        for key in ("clip", "discount", "gae_lambda", "noise_decay"):
            require_number(f"loss.{key}", getattr(self, key), 0, 1)
        require_number("loss.least_noise", self.least_noise, 1e-3, 10)

    def prepared_for_training(self, policy: Policy, seed: int) -> Self:
        """A copy that holds a critic, unless the policy has its own."""
        player = _replayable(policy)
        if player.own_critic() is not None:
            return self
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            critic = OverUsers(feature_count(player.further_fields), _CRITIC_WIDTH)
        # Unlike `replace`, a copy does not depend on a subclass's constructor.
        held = copy.copy(self)
        object.__setattr__(held, "_ppo_critic", critic)
        return held

    def plays_of_a_drop(self) -> int:
        return self.repeats

    def decision_in_episode(self, policy: Policy, inputs: PolicyInputs) -> Decision:
        if isinstance(policy, DirectPolicy):
            return super().decision_in_episode(policy, inputs)
        return inputs.known.memory.setdefault("decodings", _Decodings()).play(policy, inputs)

    def learn(self, policy: Policy, episode: Episode) -> Iterator[Tensor]:
        source, player = episode.scenario.source, _replayable(policy)
        places, by_user = source.system.scheduled, episode.user_rewards is not None
        critic = player.own_critic() or self._ppo_critic
        if critic is None:
            raise InputError(
                f"EpisodePPO trains {type(policy).__name__} only as the run's own loss, which is "
                "given a critic: subclass it, and do not call it from another loss"
            )

        def value_of(features: Tensor) -> Tensor:
            """A drop is worth the sum over its users, whose parts are learned where they exist."""
            each = critic(features, places)
            return (each if by_user else each.sum(-1, keepdim=True)) / places

        # The rollout. The rewards are [slots, rows, parts], with one part or one for each user.
        replay = player.replay_of(episode.memory, places)
        if self.entropy_bonus and replay.log_probabilities is None:
            warn(f"{type(policy).__name__} explores by noise, and so gets no entropy_bonus")
        slots, cells = episode.rewards.shape
        if min(slots, cells // source.channels.cells_in_a_layout) < 2:
            raise InputError(
                "loss=episode_ppo needs slots and trainer.drops_per_step of at least 2"
            )
        paid = episode.rewards[..., None] if episode.user_rewards is None else episode.user_rewards
        rewards = _standardised(paid).repeat_interleave(source.system.subcarriers, 1)

        # The advantages. The last slot gives only the value that follows the others.
        with torch.no_grad():
            values = _centred(torch.stack([value_of(features) for features in replay.features]))
        by_part = advantages(rewards[:-1], values, self.discount, self.gae_lambda)
        returns = by_part + values[:-1]
        advantage = by_part.sum(-1, keepdim=True)
        episode.curves["critic_error"] = by_part.square().mean() / (returns.square().mean() + 1e-12)
        if replay.log_probabilities is not None:
            episode.curves["entropy"] = -replay.log_probabilities.sum(-1).mean()
        if self.repeats > 1:
            by_play = advantage.unflatten(1, (self.repeats, -1))
            advantage = (by_play - by_play.mean(1, keepdim=True)).flatten(1, 2)
        advantage = advantage / (advantage.std() + 1e-6)

        # The updates, each on some of the slots.
        for _ in range(self.epochs):
            divergences = []
            for some in torch.randperm(slots - 1).tensor_split(min(self.parts, slots - 1)):
                log_ratio = replay.log_ratios(some).clamp_max(10)
                ratio = log_ratio.exp()
                moved = (ratio - 1 - log_ratio).detach() * replay.counted(some)
                divergences.append(moved.sum(-1).mean())
                clipped = ratio.clamp(1 - self.clip, 1 + self.clip)
                worth = advantage[some] + self.entropy_bonus * replay.surprise(some)
                gain = torch.minimum(ratio * worth, clipped * worth)
                policy_loss = -(gain * replay.counted(some)).sum(-1).mean() / places
                error = _centred(value_of(replay.features[some])) - returns[some]
                value_loss = error.square().sum(-1).mean()
                yield policy_loss + value_loss / 10
            episode.curves["kl_divergence"] = torch.stack(divergences).mean()
        player.shrink_exploring_noise(self.noise_decay, self.least_noise)


def _replayable(policy: Policy) -> Replayable:
    return policy if isinstance(policy, Replayable) else _StepByStep(type(policy).__name__)


class _StepByStep(Replayable):
    """Answers for a policy that keeps no record of its choices, since mmlearn decodes it."""

    def __init__(self, name: str) -> None:
        self._name = name

    def replay_of(self, memory: dict[Any, Any], places: int) -> Replay:
        if "decodings" not in memory:
            raise InputError(
                f"loss=episode_ppo cannot tell what {self._name}.decide chose at random: subclass "
                "mmlearn.UserNetwork or mmlearn.Policy, or write an EpisodeLoss for it"
            )
        return memory["decodings"].finished()


class _Decodings(Replay):
    """The choices of a policy that decodes step by step are its picks and its link margins.

    It lives in the policy's memory while the episode is played. Decoding copies the lists that it
    finds there, and leaves an object such as this alone.
    """

    def __init__(self) -> None:
        self._rollouts: list[Rollout] = []
        self._states: list[Tensor] = []
        self._then: list[Tensor] = []
        self._memory_of_the_critic: dict[Any, Any] = {}

    def play(self, policy: Policy, inputs: PolicyInputs) -> Decision:
        """Sample one slot's schedule, and keep it."""
        known, before = inputs.known, with_own_memory(inputs)
        rollout = decode(policy, inputs, fresh_noise(inputs))._replace(inputs=before)
        # The critic reads the channel that the policy read, whatever its CSI.
        seen = known.replace(channel=inputs.received / inputs.system.snr**0.5)
        seen = seen.with_memory(self._memory_of_the_critic)
        self._states.append(UserState.of(seen, inputs.system).features)
        self._rollouts.append(rollout)
        self._then.append(_log_probabilities_of(rollout))
        return rollout.decision()

    def finished(self) -> Self:
        self.features, self.log_probabilities = torch.stack(self._states), torch.stack(self._then)
        return self

    def log_ratios(self, slots: Tensor) -> Tensor:
        numbers = slots.tolist()
        now = [_log_probabilities_of(decode_again(self._rollouts[slot])) for slot in numbers]
        return torch.stack(now) - torch.stack([self._then[slot] for slot in numbers])


def _log_probabilities_of(rollout: Rollout) -> Tensor:
    """[rows, choices], of a rollout with one sample."""
    by_option = torch.stack(rollout.logits, 2).log_softmax(-1)
    picks = by_option.gather(-1, rollout.picks[..., None])[:, 0, :, 0]
    margins = rollout.margin_log_likelihood()
    return picks if margins is None else torch.cat([picks, margins], -1)


def advantages(rewards: Tensor, values: Tensor, discount: float, gae_lambda: float) -> Tensor:
    """A_t = d_t + discount x gae_lambda x A_(t+1), with d_t = r_t + discount x V_(t+1) - V_t.

    rewards: [slots, drops, ...]. values: [slots + 1, drops, ...].
    """
    gains = rewards + discount * values[1:] - values[:-1]
    for slot in reversed(range(len(gains) - 1)):
        gains[slot] += discount * gae_lambda * gains[slot + 1]
    return gains


def _centred(values: Tensor) -> Tensor:
    """[slots, drops, parts], less the mean over the drops. Only their differences teach."""
    return values - values.mean(1, keepdim=True)


def _standardised(rewards: Tensor) -> Tensor:
    """Rewards [slots, drops, parts] on one scale, whatever the objective and however it drifts."""
    centred = _centred(rewards)
    squares = centred.sum(-1).square().mean(1)[None]
    nearby = avg_pool1d(squares, _SCALE_SLOTS, 1, _SCALE_SLOTS // 2, count_include_pad=False)
    return centred / nearby.sqrt().clamp_min(1e-12).T[..., None]
