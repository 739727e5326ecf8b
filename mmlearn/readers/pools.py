"""The rules that channel files and path lists share. A pool is the users that drops draw from."""

from collections.abc import Sequence

import numpy as np

from mmlearn.channels.base import DropKey, Stream
from mmlearn.core.errors import InputError, require_choice, require_number
from mmlearn.core.system import System

# A small pool's default K stays above the default S where it can.
_FEWEST_USERS = 16
# Drops that hold more of the pool than this hardly differ.
_LARGEST_SHARE = 0.9


def check_settings(normalize: str, portion: Sequence[float]) -> None:
    require_choice("channel.normalize", normalize, ("user", "drop", "none"))
    if not isinstance(portion, list | tuple) or len(portion) != 2:
        raise InputError(f"channel.portion must be like [0,0.8], not {portion!r}")
    for share in portion:
        require_number("channel.portion", share, 0, 1)


def why_equally_strong(normalize: str) -> str | None:
    if normalize != "user":
        return None
    return (
        "channel.normalize=user gives every user the same mean power. Set channel.normalize=drop "
        "to keep the differences between near and far users."
    )


def held_out(items: range, share: float, least: int = 1) -> tuple[range, range]:
    """The items for training, and the last `share` for validation. Each has at least `least`."""
    held = min(max(least, round(share * len(items))), len(items) - least)
    return items[:-held], items[-held:]


def default_users(pool: int) -> int:
    """Drops of nearly the whole pool would all be alike, so a small pool gives a part."""
    if System.users <= _LARGEST_SHARE * pool:
        return System.users
    return max(pool // 2, min(pool - 1, _FEWEST_USERS), 1)


def check_users(users: int, pool: int, path: object, purpose: str = "") -> None:
    """purpose: `training` or `validation`, for a part that `held_out` gave."""
    if users <= pool:
        return
    if not purpose:
        raise InputError(f"system.users is {users}, but this part of the pool in {path} has {pool}")
    raise InputError(
        f"system.users is {users}, but the share of the pool in {path} that is kept for {purpose} "
        f"has {pool}. Lower system.users, widen channel.portion, or "
        f"{'raise' if purpose == 'validation' else 'lower'} trainer.validation_share"
    )


def overlap_warnings(users: int, pool: int) -> list[str]:
    if users != pool and users <= max(_LARGEST_SHARE * pool, _FEWEST_USERS):
        return []
    return [
        f"Each drop holds {users} of the pool's {pool} users, so drops hardly differ and the "
        "intervals say little. Lower system.users."
    ]


def draw_users(users: int, pool: range, keys: Sequence[DropKey]) -> np.ndarray:
    """[drops, users]: each drop's members of the pool, in rising order."""
    generators = (key.generator(Stream.GEOMETRY) for key in keys)
    return pool.start + np.sort([rng.choice(len(pool), users, replace=False) for rng in generators])
