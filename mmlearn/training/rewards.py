"""What training makes as large as it can."""

from collections.abc import Callable

from torch import Tensor

from mmlearn.core.errors import InputError
from mmlearn.training.batches import Batch

# From a batch and its schedules [drops, samples, S], padded with -1, to [drops, samples]. It may
# instead give each user's part of that, as [drops, samples, K].
Reward = Callable[[Batch, Tensor], Tensor]


def weighted_sum_rate(batch: Batch, users: Tensor) -> Tensor:
    """sum_k w_k r_k by the batch's scoring. Without weights, it is the sum rate."""
    return batch.weighted_rates(users).sum(-1)


def reward_name(reward: Reward) -> str:
    """That of the function, also within a `partial`, or else that of the object's class."""
    function = getattr(reward, "func", reward)
    return getattr(function, "__name__", type(function).__name__)


def rewards_of(reward: Reward, batch: Batch, users: Tensor) -> Tensor:
    """[drops, samples]: `reward(batch, users)`, checked."""
    rewards = rewards_as_given(reward, batch, users)
    return rewards.sum(-1) if rewards.ndim == 3 else rewards


def rewards_as_given(reward: Reward, batch: Batch, users: Tensor) -> Tensor:
    """As `rewards_of`, but with a last axis for the users if the reward has one."""
    rewards, shape = reward(batch, users), users.shape[:2]
    by_user = (*shape, batch.system.users)
    if not isinstance(rewards, Tensor) or rewards.shape not in (shape, by_user):
        found = list(rewards.shape) if isinstance(rewards, Tensor) else type(rewards).__name__
        raise InputError(
            f"reward must return [drops, samples], here {list(shape)}, not {found}. With a part "
            f"for each user, that is {list(by_user)}"
        )
    if not rewards.isfinite().all():
        raise InputError(
            f"{reward_name(reward)}: the reward returned NaN or infinity, at {batch.system}"
        )
    return rewards.to(batch.channel.real.dtype)
