"""Proximal policy optimisation on every slot of an episode."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from mmlearn.core.decisions import Decision
from mmlearn.core.errors import InputError, require_integer, require_number
from mmlearn.policy.base import DirectPolicy, Policy
from mmlearn.policy.decoding import decode, fresh_noise, with_own_memory
from mmlearn.policy.inputs import PolicyInputs
from mmlearn.policy.networks.over_time import UserNetwork
from mmlearn.policy.networks.over_users import OverUsers
from mmlearn.policy.networks.priority import PriorityNetwork
from mmlearn.policy.networks.user_state import UserState, feature_count
from mmlearn.training.episodes import Episode
from mmlearn.training.losses import EpisodeLoss
from mmlearn.training.replay import Decodings, NoisyWeights, Pointings, Replay

_CRITIC_WIDTH = 32
# The size of the rewards is measured over this many slots around each.
_SCALE_SLOTS = 41


@dataclass(frozen=True, kw_only=True)
class EpisodePPO(EpisodeLoss):
    """PPO with generalised advantage estimation (GAE), for any `Policy` or `UserNetwork`.

    It goes through all the slots that were played `epochs` times, in `parts` updates each time.
    Each choice, such as a pick, is an action of its own: its loss is -min(q A, clip(q) A). q is its
    probability now over that when it was played, and A is the advantage of its slot.

    Where the reward has a part for each user, the critic learns each user's value from that part.
    A is still the sum over all users, since a pick takes something from the others too.

    discount, gae_lambda: see `advantages`.
    noise_decay, least_noise: a `PriorityNetwork`'s noise shrinks by this factor at each step, down
        to that.
    """

    epochs: int = 3
    parts: int = 8
    clip: float = 0.2
    discount: float = 0.95
    gae_lambda: float = 0.6
    noise_decay: float = 0.998
    least_noise: float = 0.4

    def __post_init__(self) -> None:
        require_integer("loss.epochs", self.epochs)
        require_integer("loss.parts", self.parts)
        for key in ("clip", "discount", "gae_lambda", "noise_decay"):
            require_number(f"loss.{key}", getattr(self, key), 0, 1)
        require_number("loss.least_noise", self.least_noise, 1e-3, 10)

    def prepared_for_training(self, policy: Policy, seed: int) -> Self:
        """A copy that holds a critic, unless the policy has its own."""
        if isinstance(policy, PriorityNetwork):
            return self
        held = copy.copy(self)
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            vars(held)["_ppo_critic"] = OverUsers(feature_count(_own_fields(policy)), _CRITIC_WIDTH)
        return held

    def decision_in_episode(self, policy: Policy, inputs: PolicyInputs) -> Decision:
        if isinstance(policy, DirectPolicy):
            return super().decision_in_episode(policy, inputs)
        known, before = inputs.known, with_own_memory(inputs)
        rollout = decode(policy, inputs, fresh_noise(inputs))._replace(inputs=before)
        # The critic reads the channel that the policy read, whatever its CSI.
        seen = known.replace(channel=inputs.received / inputs.system.snr**0.5)
        seen = seen.with_memory(known.memory.setdefault("for the critic", {}))
        features = UserState.of(seen, inputs.system, _own_fields(policy)).features
        known.memory.setdefault("decodings", Decodings()).add(rollout, features)
        return rollout.decision()

    def learn(self, policy: Policy, episode: Episode) -> Iterator[Tensor]:
        critic = (
            policy.critic if isinstance(policy, PriorityNetwork) else vars(self).get("_ppo_critic")
        )
        if critic is None:
            raise InputError(
                f"EpisodePPO trains {type(policy).__name__} only as the run's own loss, which is "
                "given a critic: subclass it, and do not call it from another loss"
            )
        replay = _replay_of(policy, episode)
        played, cells = episode.rewards.shape
        if min(played, cells // episode.scenario.source.channels.cells_in_a_layout) < 2:
            raise InputError(
                "loss=episode_ppo needs slots and trainer.drops_per_step of at least 2"
            )
        system = episode.scenario.source.system
        places = system.scheduled

        def value(state: Tensor) -> Tensor:
            """A drop is worth the sum over its users, whose parts are learned where they exist."""
            each = critic(state, places)
            return (each if by_user else each.sum(-1, keepdim=True)) / places

        # Each is [slots, rows, parts]. The last slot gives only the value that follows the others.
        by_user = episode.user_rewards is not None
        parts = episode.rewards[..., None] if episode.user_rewards is None else episode.user_rewards
        rewards = _standardised(parts).repeat_interleave(system.subcarriers, 1)
        with torch.no_grad():
            values = _centred(torch.stack([value(state) for state in replay.features]))
        gains = advantages(rewards[:-1], values, self.discount, self.gae_lambda)
        targets, summed = gains + values[:-1], gains.sum(-1)
        scaled = summed / (summed.std() + 1e-6)

        for _ in range(self.epochs):
            for slots in torch.randperm(len(gains)).tensor_split(min(self.parts, len(gains))):
                ratio, advantage = (
                    replay.log_ratios(slots).clamp_max(10).exp(),
                    scaled[slots, :, None],
                )
                clipped = ratio.clamp(1 - self.clip, 1 + self.clip)
                each = torch.minimum(ratio * advantage, clipped * advantage) * replay.counted(slots)
                error = _centred(value(replay.features[slots])) - targets[slots]
                yield -each.sum(-1).mean() / places + error.square().sum(-1).mean() / 10
        if isinstance(policy, PriorityNetwork):
            least = min(self.least_noise, float(policy.exploring_noise))
            policy.exploring_noise.mul_(self.noise_decay).clamp_min_(least)


def _own_fields(policy: Policy) -> list[str]:
    """The fields of a user's parts that the critic reads. It knows their shape only for these."""
    return list(policy.further_fields) if isinstance(policy, UserNetwork) else []


def _replay_of(policy: Policy, episode: Episode) -> Replay:
    if not isinstance(policy, DirectPolicy):
        return episode.memory["decodings"].finished()
    name, places = type(policy).__name__, episode.scenario.source.system.scheduled
    if not isinstance(policy, PriorityNetwork | UserNetwork):
        raise InputError(
            f"loss=episode_ppo cannot tell what {name}.decide chose at random: subclass "
            "mmlearn.UserNetwork or mmlearn.Policy, or write an EpisodeLoss for it"
        )
    if "played" not in episode.memory:
        base = "PriorityNetwork" if isinstance(policy, PriorityNetwork) else "UserNetwork"
        raise InputError(
            f"loss=episode_ppo learns from what {base}.decide plays, so {name}.decide must call "
            "it, with the memory that it was given"
        )
    if isinstance(policy, PriorityNetwork):
        return NoisyWeights(policy, episode.memory["played"], places)
    return Pointings(policy, episode.memory["played"], places)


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
