"""What training makes as large as it can."""

from collections.abc import Callable

from torch import Tensor

from mmlearn.core.errors import InputError
from mmlearn.training.batches import Batch

# From a batch and its schedules [drops, samples, S], padded with -1, to [drops, samples].
Reward = Callable[[Batch, Tensor], Tensor]


def weighted_sum_rate(batch: Batch, users: Tensor) -> Tensor:
    """sum_k w_k r_k by the batch's scoring. Without weights, it is the sum rate."""
    return batch.weighted_rates(users).sum(-1)


def reward_name(reward: Reward) -> str:
    """That of the function, also within a `partial`, or else that of the object's class."""
    function = getattr(reward, "func", reward)
    return getattr(function, "__name__", type(function).__name__)


def rewards_of(reward: Reward, batch: Batch, users: Tensor) -> Tensor:
    """`reward(batch, users)`, checked."""
    rewards = reward(batch, users)
    if not isinstance(rewards, Tensor) or rewards.shape != users.shape[:2]:
        found = list(rewards.shape) if isinstance(rewards, Tensor) else type(rewards).__name__
        raise InputError(
            f"reward must return [drops, samples], here {list(users.shape[:2])}, not {found}"
        )
    if not rewards.isfinite().all():
        raise InputError(
            f"{reward_name(reward)}: the reward returned NaN or infinity, at {batch.system}"
        )
    return rewards.to(batch.channel.real.dtype)
