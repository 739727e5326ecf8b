"""Proximal policy optimisation on every slot of an episode."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from mmlearn.core.errors import InputError, require_integer, require_number
from mmlearn.policy.base import Policy
from mmlearn.policy.networks.priority import Played, PriorityNetwork
from mmlearn.training.episodes import Episode
from mmlearn.training.losses import EpisodeLoss

# The size of the rewards is measured over this many slots around each.
_SCALE_SLOTS = 41


@dataclass(frozen=True, kw_only=True)
class EpisodePPO(EpisodeLoss):
    """Trains a `PriorityNetwork` by PPO, with generalised advantage estimation (GAE).

    It goes through all the slots that were played `epochs` times, in `parts` updates each time.
    Each user's output is an action of its own: its loss is -min(q A, clip(q) A). q is its
    probability now over that when it was played, and A is the advantage of its slot.

    discount, gae_lambda: see `advantages`.
    noise_decay, least_noise: the policy's noise shrinks by this factor at each step, down to that.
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

    def learn(self, policy: Policy, episode: Episode) -> Iterator[Tensor]:
        if not isinstance(policy, PriorityNetwork):
            raise InputError("loss=episode_ppo trains policy=priority")
        if "played" not in episode.memory:
            raise InputError(
                f"loss=episode_ppo learns from what PriorityNetwork.decide plays, so "
                f"{type(policy).__name__}.decide must call it, with the memory that it was given"
            )
        if min(episode.rewards.shape) < 2:
            raise InputError(
                "loss=episode_ppo needs slots and trainer.drops_per_step of at least 2"
            )
        system = episode.scenario.source.system
        places, noise = system.scheduled, policy.exploring_noise.clone()

        def value(state: Tensor) -> Tensor:
            """A drop is worth the sum over its users."""
            return policy.critic(state, places).sum(-1) / places

        # Each is [slots, rows, ...]. The last slot gives only the value that follows the others.
        played = Played(*map(torch.stack, zip(*episode.memory["played"], strict=True)))
        rewards = _standardised(episode.rewards).repeat_interleave(system.subcarriers, 1)
        with torch.no_grad():
            values = _centred(torch.stack([value(state) for state in played.state]))
        gains = advantages(rewards[:-1], values, self.discount, self.gae_lambda)
        targets, scaled = gains + values[:-1], gains / (gains.std() + 1e-6)

        for _ in range(self.epochs):
            for slots in torch.randperm(len(gains)).tensor_split(min(self.parts, len(gains))):
                state, then, action = (each[slots] for each in played)
                now, advantage = policy.actor(state, places), scaled[slots, :, None]
                log_ratio = ((action - then).square() - (action - now).square()) / (2 * noise**2)
                ratio = log_ratio.clamp_max(10).exp()
                clipped = ratio.clamp(1 - self.clip, 1 + self.clip)
                # The weight of a user with no data changes nothing.
                each_user = torch.minimum(ratio * advantage, clipped * advantage) * state[..., 0]
                error = _centred(value(state)) - targets[slots]
                yield -each_user.sum(-1).mean() / places + error.square().mean() / 10
        policy.exploring_noise.mul_(self.noise_decay).clamp_min_(
            min(self.least_noise, float(noise))
        )


def advantages(rewards: Tensor, values: Tensor, discount: float, gae_lambda: float) -> Tensor:
    """A_t = d_t + discount x gae_lambda x A_(t+1), with d_t = r_t + discount x V_(t+1) - V_t.

    rewards: [slots, drops]. values: [slots + 1, drops].
    """
    gains = rewards + discount * values[1:] - values[:-1]
    for slot in reversed(range(len(gains) - 1)):
        gains[slot] += discount * gae_lambda * gains[slot + 1]
    return gains


def _centred(values: Tensor) -> Tensor:
    """[slots, drops], less each slot's mean. Only the differences between drops teach anything."""
    return values - values.mean(1, keepdim=True)


def _standardised(rewards: Tensor) -> Tensor:
    """Rewards [slots, drops] on one scale, whatever the objective and however it drifts in time."""
    centred = _centred(rewards)
    squares = centred.square().mean(1)[None]
    nearby = avg_pool1d(squares, _SCALE_SLOTS, 1, _SCALE_SLOTS // 2, count_include_pad=False)
    return centred / nearby.sqrt().clamp_min(1e-12).T
