"""The table of fields: all that a batch of drops can hold, and so all that a scheduler can know."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from types import MappingProxyType
from typing import Any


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
