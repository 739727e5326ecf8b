"""What a network sees of each user in a cell: numbers of a size near 1."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mmlearn.cell.air.neighbours import USER_INTERFERENCE
from mmlearn.cell.queues import ENDLESS_BITS, NO_DEADLINE
from mmlearn.cell.scenario import Scenario
from mmlearn.core.backend import choose_backend, kernels
from mmlearn.core.drops import Drops
from mmlearn.core.fields import FIELDS
from mmlearn.core.system import System
from mmlearn.phy.tensors import power, unit_rows
from mmlearn.policy.inputs import ZERO_IF_ABSENT
from mmlearn.scheduling.index import present_rate
from mmlearn.scheduling.priorities import mean_throughput

# How many numbers `user_state` gives without any field of a user's, and for each such field.
BUILT_IN_FEATURES, FEATURES_A_FIELD = 30, 2
# The fields that those are made from, in the order in which the kernel takes them.
_FIELDS = (
    *("backlog", "oldest_bits", "slots_left", "wait", "staleness", "age", "doppler", "mean_power"),
    *("paths", "throughput", "weights", "served_rate", "delivered", "failures", "margin_db"),
)
# The places of the features on which a search puts slopes. These are 1 / the slots left, the need
# and the rest of the backlog; the two mean throughputs and the last slot's; the rate alone; the
# staleness and the failures.
_OF_QUEUES, _OF_THE_PAST, _OF_THE_RATE, _OF_THE_LINK = (6, 7, 9), (19, 20, 23), (11,), (13, 24)
# Whether a user has a queue, which in a mix tells it from those with full buffers.
_OF_A_MIX = (1,)


class UserState(NamedTuple):
    """All that a `UserNetwork` is given, in the same form in play and in learning.

    features: [drops, K, features]. The first is 1 for a user who has data, and else 0.
    overlaps: [drops, K, K], |u_j^H u_k|^2 of the users' unit channels, with 0 on the diagonal. It
        says who is in whose way.
    places: S, the most users who can send at once.
    """

    features: Tensor
    overlaps: Tensor
    places: int

    @classmethod
    def of(
        cls, known: Drops, system: System, fields: Sequence[str] = (), backend: str = "torch"
    ) -> "UserState":
        """Call it in every slot.

        fields: your own, each of which adds two features. backend: as `PolicyInputs` has it.
        """
        return cls(*user_state(known, system, fields, True, backend), system.scheduled)


def own_fields_in(known: Drops) -> list[str]:
    """The fields of a user's parts that have one number for each user, or for each drop.

    Among neighbours they include the measured interference and who has just sent, since a link can
    foresee the interference of a user who goes on sending.
    """
    own = [field for name, field in known.held_fields.items() if name not in FIELDS]
    axes = {field.name: getattr(known, field.name).ndim - field.per_user for field in own}
    among_neighbours = ["sent"] if USER_INTERFERENCE.name in known else []
    return [*among_neighbours, *(name for name, count in axes.items() if count <= 1)]


def needed_of(own_fields: Sequence[str]) -> list[str]:
    """Those without which a network cannot run. The others are 0 where they are absent."""
    return [name for name in own_fields if name not in ZERO_IF_ABSENT]


def feature_count(own_fields: Sequence[str]) -> int:
    return BUILT_IN_FEATURES + FEATURES_A_FIELD * len(own_fields)


def sloped_features(own_fields: Sequence[str]) -> list[int]:
    """The places of the features that get slopes. A field of a user's has one too."""
    of_own_fields = range(BUILT_IN_FEATURES + 1, feature_count(own_fields), FEATURES_A_FIELD)
    return [*_OF_QUEUES, *_OF_THE_PAST, *_OF_THE_RATE, *_OF_THE_LINK, *_OF_A_MIX, *of_own_fields]


def feature_matters(place: int, scenario: Scenario) -> bool:
    """Whether a slope on it is worth searching for in this scenario."""
    if place in _OF_QUEUES:
        return scenario.has_queues
    if place in _OF_A_MIX:
        return scenario.has_queues and scenario.has_full_buffers
    if place in _OF_THE_PAST:
        return scenario.has_full_buffers
    return scenario.link.adapts if place in _OF_THE_LINK else True


def user_state(
    drops: Drops, system: System, own_fields: Sequence[str], with_overlaps: bool, backend: str
) -> tuple[Tensor, Tensor]:
    """The features and the overlaps of `UserState`. Call it once in each slot.

    Without overlaps, the second is empty, and the features of who is in whose way stay at zero.
    """
    further = [
        drops.get(name) if name in ZERO_IF_ABSENT else getattr(drops, name) for name in own_fields
    ]
    if choose_backend(backend, drops.channel) == "compiled":
        return _by_kernel(drops, system, further, with_overlaps)
    features, overlaps = _on_torch(drops, system, with_overlaps)
    zeros = torch.zeros_like(features[..., 0])
    for given in further:
        values = (zeros if given is None else zeros + given.reshape(zeros.shape[0], -1)).asinh()
        both = torch.stack([values / 2, values - values.mean(1, keepdim=True)], -1)
        features = torch.cat([features, both.to(features)], -1)
    return features, overlaps


def _by_kernel(
    drops: Drops, system: System, further: Sequence[Tensor | None], with_overlaps: bool
) -> tuple[Tensor, Tensor]:
    rows, count = drops.channel.shape[:2]
    given = (*map(drops.get, _FIELDS), mean_throughput(drops), *further)
    fields = np.zeros((rows, len(given), count), np.float32)
    for place, values in enumerate(given):
        if values is not None:
            fields[:, place] = values.numpy(force=True).reshape(rows, -1)
    size = BUILT_IN_FEATURES + FEATURES_A_FIELD * len(further)
    features = np.zeros((rows, count, size), np.float32)
    overlaps = np.empty((rows, count * with_overlaps, count), np.float32)
    kernels("user_state").user_features(
        *(drops.channel, system.snr, system.distortion, system.receiver != "zf"),
        *(system.scheduled, system.symbols_a_slot, fields),
        *(name in drops for name in ("backlog", "slots_left", "staleness", "weights")),
        *(features, overlaps),
    )
    return torch.from_numpy(features), torch.from_numpy(overlaps)


def _on_torch(drops: Drops, system: System, with_overlaps: bool) -> tuple[Tensor, Tensor]:
    """Trained weights depend on these values and their order. A missing field gives zeros."""
    rate = present_rate(drops, system).clamp_min(0.1)
    zeros = torch.zeros_like(rate)

    def field(name: str) -> Tensor:
        return getattr(drops, name) if name in drops else zeros

    def against_the_others(values: Tensor) -> Tensor:
        logs = values.clamp_min(1e-3).log()
        return (logs - logs.mean(1, keepdim=True)).clamp(-3, 3)

    overlaps = overlaps_of(drops) if with_overlaps else zeros[:, None][:, :0]
    queue, need = _queue(drops, system, rate)
    has_data, staleness = queue[0], field("staleness")
    features = [
        *queue,
        # The channel, and how well it is known.
        rate / 2 - 2,
        rate.log() - 1,
        2 * staleness,
        staleness.clamp_min(1e-3).log() / 3 * ("staleness" in drops),
        field("age").log1p() / 2,
        (100 * field("doppler")).log1p() / 2,
        field("mean_power").asinh() / 2,
        field("paths") / 4,
        # The user's past.
        against_the_others(mean_throughput(drops)),
        against_the_others(field("throughput")),
        against_the_others(field("weights")),
        field("served_rate").clamp_min(0.1).log() - 1,
        field("delivered") / 3,
        field("failures").clamp_max(6) / 2,
        field("margin_db").clamp(-6, 12) / 6,
        # The cell.
        zeros + ("weights" in drops),
        zeros + math.log(system.users / system.scheduled) - 1.5,
        *(_in_the_way(overlaps, has_data, need) if with_overlaps else (zeros, zeros)),
    ]
    return torch.stack(features, -1), overlaps


def _queue(drops: Drops, system: System, rate: Tensor) -> tuple[list[Tensor], Tensor]:
    """The features of the queue, of which the first says who has data; and each user's need.

    The need is the slots that the oldest packet takes at the present rate, over the slots left.
    """
    zeros = torch.zeros_like(rate)
    if "backlog" not in drops:
        return [zeros + 1, *[zeros] * 10], zeros
    backlog, symbols = drops.backlog, system.symbols_a_slot
    queued = ((backlog > 0) & (backlog < ENDLESS_BITS)).to(rate)
    left = drops.slots_left.clamp_min(1) if "slots_left" in drops else zeros + NO_DEADLINE
    timed = queued * (left < NO_DEADLINE)
    slots_needed = queued * drops.oldest_bits / (symbols * rate)
    need = timed * (slots_needed / left).clamp_max(2)
    usual_need = need * rate / drops.served_rate.clamp_min(0.1)
    features = [
        backlog.sign(),
        queued,
        timed,
        slots_needed.log1p(),
        slots_needed.clamp_max(3) / 2,
        timed * (left.log() - 2),
        timed / left,
        2 * need,
        usual_need.clamp_max(2),
        queued * ((backlog - drops.oldest_bits) / symbols).log1p() / 2,
        drops.wait.log1p() / 2,
    ]
    return features, need


def _in_the_way(overlaps: Tensor, has_data: Tensor, need: Tensor) -> tuple[Tensor, Tensor]:
    """Each user's summed overlap |u_j^H u_k|^2 with the others who have data, and by their need."""
    crowd, urgent = (overlaps @ torch.stack([has_data, need], -1)).unbind(-1)
    return 2 * crowd.log1p(), 2 * (2 * urgent).log1p()


def overlaps_of(drops: Drops) -> Tensor:
    """The `overlaps` of `UserState`."""
    directions, _ = unit_rows(drops.channel)
    overlaps = power(directions @ directions.mH)
    overlaps.diagonal(dim1=1, dim2=2).zero_()
    return overlaps
