"""Learning rules with a learned value. They use only public names, so they can be copied."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import torch
from torch import Tensor, nn

from mmlearn.core.errors import InputError
from mmlearn.policy.inputs import CELL_FIELDS, PolicyInputs
from mmlearn.training.batches import Batch
from mmlearn.training.losses import Loss, Samples


class Critic(nn.Module):
    """V [rows]: by how many deviations a row's reward should lie above the batch's mean."""

    def __init__(self, width: int = 32) -> None:
        super().__init__()
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)
            self.each_user = nn.Sequential(nn.Linear(2 + len(CELL_FIELDS), width), nn.ReLU())
            self.head = nn.Sequential(nn.Linear(2 * width, width), nn.ReLU(), nn.Linear(width, 1))

    def forward(self, inputs: PolicyInputs) -> Tensor:
        known, energy = inputs.known, inputs.received.abs().square().sum(-1)
        state = [known.get(name) for name in CELL_FIELDS]
        columns = [energy, inputs.weights, *(0 * energy if x is None else x for x in state)]
        features = torch.stack(columns, -1).asinh()
        spread, mean = torch.std_mean(features, (0, 1), correction=0)
        users = self.each_user((features - mean) / (spread + 1e-3))
        return self.head(torch.cat([users.mean(1), users.amax(1)], -1))[:, 0]


@dataclass(frozen=True, kw_only=True)
class ActorCritic(Loss):
    """-E[A log p] + value_weight x E[(R - V)^2], with the advantage A = R - V.

    The rewards R and likelihoods p are [drops, samples]. `critic` gives a value V for each row of
    the policy's inputs. R and A are standardised over the batch, so that all objectives are on one
    scale.

    For example:

        mmlearn.train(mmlearn.PointerNetwork, loss=mmlearn.ActorCritic(entropy_bonus=0.03))
    """

    value_weight: float = 0.5
    critic: nn.Module = field(default_factory=Critic)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.value_weight >= 0:
            raise InputError(f"loss.value_weight must be at least 0, not {self.value_weight}")

    def __call__(self, samples: Samples, batch: Batch) -> Tensor | Iterator[Tensor]:
        error = self.error(samples)
        batch.curves["critic_error"] = error.detach().square().mean()
        actor = -(_standard(error.detach()) * samples.log_likelihood).mean()
        return actor + self.value_weight * error.square().mean()

    def error(self, samples: Samples) -> Tensor:
        """R - V, [drops, samples]."""
        return _standard(samples.reward) - samples.by_drop(self.critic(samples.inputs))


@dataclass(frozen=True, kw_only=True)
class PPO(ActorCritic):
    """`updates` updates from each batch, with -E[min(q A, clip(q, 1 - clip, 1 + clip) A)].

    q [drops, samples] is a schedule's probability now, over its probability when it was sampled.
    The advantage A and the critic's loss are those of `ActorCritic`.

    For example:

        mmlearn.train(mmlearn.PointerNetwork, loss=mmlearn.PPO(updates=2, entropy_bonus=0.03))
    """

    updates: int = 4
    clip: float = 0.2

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (isinstance(self.updates, int) and self.updates > 0):
            raise InputError(f"loss.updates must be a whole number above 0, not {self.updates}")
        if not 0 < self.clip <= 1:
            raise InputError(f"loss.clip must be above 0 and at most 1, not {self.clip}")

    def __call__(self, samples: Samples, batch: Batch) -> Iterator[Tensor]:
        error = self.error(samples).detach()
        batch.curves["critic_error"] = error.square().mean()
        advantage, before = _standard(error), samples.log_likelihood.detach()
        for done in range(self.updates):
            now = samples.again() if done else samples
            log_ratio = (now.log_likelihood - before).clamp_max(10)
            ratio = log_ratio.exp()
            batch.curves["kl_divergence"] = (ratio - 1 - log_ratio).detach().mean()
            clipped = ratio.clamp(1 - self.clip, 1 + self.clip)
            actor = -torch.minimum(ratio * advantage, clipped * advantage).mean()
            yield actor + self.value_weight * self.error(now).square().mean()


def _standard(values: Tensor) -> Tensor:
    return (values - values.mean()) / (values.std() + 1e-6)
