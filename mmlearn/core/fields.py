"""The table of all the fields that drops can hold, and a field that is made only if it is read."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from types import MappingProxyType
from typing import Any, Self

import torch
from torch import Tensor

from mmlearn.phy.tensors import take_users


@dataclass(frozen=True)
class Field:
    """Describes one named tensor of `Drops`.

    description: what it holds, worded to follow "it needs" in a message.
    per_user: whether its second axis runs over the users.
    reveals_channel: whether it gives the true channel away, and so is withheld from a scheduler
        that has only an estimate. None means yes if a channel model adds it, and otherwise no.
    shape, exists: its axes after the first, and when it is there, in words for the manual.
    """

    name: str
    description: str = ""
    _: KW_ONLY
    per_user: bool = True
    reveals_channel: bool | None = None
    shape: str = "K"
    exists: str = "always"


def _truth(name: str, description: str, shape: str, exists: str) -> Field:
    """A field from which the channel, or most of an estimate's error, could be worked out."""
    return Field(name, description, reveals_channel=True, shape=shape, exists=exists)


def _of_user(name: str, description: str, exists: str = "always") -> Field:
    return Field(name, description, reveals_channel=False, exists=exists)


def _of_drop(name: str, description: str, shape: str, exists: str) -> Field:
    return Field(
        name, description, per_user=False, reveals_channel=False, shape=shape, exists=exists
    )


_PATHS = "with channels made of paths, unless the CSI hides them"
_QUEUES = "with queues"
_TRACKED = "with `csi=pilots` or `sounded`"
_UNCERTAIN: dict[str, Any] = {"reveals_channel": False, "exists": "with `csi=pilots` or `noisy`"}

_BUILT_IN = (
    _truth("channel", "the channel on the chosen beams", "K, N", "except with `csi=aoa`"),
    _truth(
        "beamspace",
        "one channel for the whole band on all M beams",
        "K, M",
        "with one subcarrier, and either perfect CSI or `csi=pilots beams=follow`",
    ),
    _truth("directions", "the directions of arrival", "K, paths, 2", _PATHS),
    _truth("angles", "the angles of arrival at a line array", "K, paths", _PATHS),
    _truth("path_shares", "each path's share of its user's power", "K, paths", _PATHS),
    _of_user("paths", "the path counts", "with geometric channels or path lists, unless hidden"),
    _of_user("mean_power", "the users' long-term powers", "unless the CSI or a file hides them"),
    _of_user("doppler", "the Doppler shifts (channel.speed_kmh)", "with a speed, unless hidden"),
    _of_drop("chosen_beams", "the chosen DFT beams of the whole array", "N", "without sub-arrays"),
    _of_drop(
        "beams",
        "the DFT beam of each RF chain (a line array, and one stage)",
        "N",
        "without sub-arrays",
    ),
    _of_drop(
        "chain_count", "the number of RF chains behind beams=follow", "", "with `beams=follow`"
    ),
    _of_drop(
        "error_variance",
        "the variance of the estimation error",
        "",
        "with `csi=noisy`, or `sounded` with `csi.error_db`",
    ),
    Field("channel_mean", "the mean of the channel", shape="K, N", **_UNCERTAIN),
    Field("channel_variance", "the channel's variance on each beam", shape="K, N", **_UNCERTAIN),
    _of_user("age", "the age of each estimate (csi=pilots)", _TRACKED),
    _of_user("staleness", "the staleness of each estimate (csi=pilots)", _TRACKED),
    _of_drop("beams_in_use", "the beams of the last decision", "N", "only in `TrackingCSI.hear`"),
    _of_user("weights", "the users' weights", "with `fairness=proportional`, or in a wrapper"),
    _of_user("sent", "who sent in the last slot, as 1 or 0"),
    _of_user("delivered", "the rates delivered in the last slot"),
    _of_user("throughput", "the users' average throughputs"),
    _of_user("served_rate", "the users' average rates when served"),
    _of_user("failures", "each user's failed turns in a row"),
    _of_user("margin_db", "the outer loop's margins"),
    _of_user("headroom_db", "how far each user's power is below its maximum"),
    _of_user("backlog", "the queues (traffic=frames, packets or files)", _QUEUES),
    _of_user(
        "oldest_bits", "the size of the oldest packet (traffic=frames, packets or files)", _QUEUES
    ),
    _of_user("wait", "the queues' waits (traffic=frames, packets or files)", _QUEUES),
    _of_user("slots_left", "deadlines (traffic.budget_ms)", "with a budget"),
)
FIELDS: Mapping[str, Field] = MappingProxyType({field.name: field for field in _BUILT_IN})
# The two fields that hold the channel itself.
CHANNELS = ("channel", "beamspace")


class Deferred:
    """A tensor that is costly and seldom read. It is made once, on first use.

    pick: makes it for the users [drops, n] alone, as `take_users` would, if that is cheaper.
    """

    def __init__(
        self, make: Callable[[], Tensor], pick: Callable[[Tensor], Tensor | None] | None = None
    ) -> None:
        self._make, self._pick = make, pick
        self._value: Tensor | None = None
        self._last: tuple[Tensor, Tensor] | None = None

    @property
    def value(self) -> Tensor:
        if self._value is None:
            self._value = self._make()
        return self._value

    @property
    def is_made(self) -> bool:
        return self._value is not None

    def take(self, users: Tensor) -> Tensor:
        """At users [drops, n]. The last answer is kept, since senders are scored and then heard."""
        if self._last is None or not self._last[0].equal(users):
            picked = self._pick(users) if self._pick and not self.is_made else None
            self._last = users.clone(), take_users(self.value, users) if picked is None else picked
        return self._last[1]

    def mapped(self, change: Callable[[Tensor], Tensor]) -> Self:
        """The field after a change that treats each user by itself."""
        return type(self)(lambda: change(self.value), lambda users: change(self.take(users)))

    def __getitem__(self, rows: int | slice | Tensor) -> Self:
        return type(self)(lambda: self.value[rows])

    def to(self, device: torch.device | str, made_on: torch.device | str = "cpu") -> Self:
        """It is still made where it was, so the users go there and their values come back."""
        return type(self)(
            lambda: self.value.to(device), lambda users: self.take(users.to(made_on)).to(device)
        )

    def __deepcopy__(self, memo: dict[int, Any]) -> "Self | Tensor":
        """A copy of a running cell need not make the fields that nobody has read."""
        return self.value.clone() if self.is_made else type(self)(self._make, self._pick)

    def __reduce__(self) -> tuple[Any, ...]:
        """Functions cannot be pickled, so the tensor goes in their place."""
        return torch.as_tensor, (self.value,)


class Lent(Deferred):
    """A copy of a true field, lent to a CSI model. See `Drops.lending`."""
