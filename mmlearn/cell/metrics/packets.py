"""The built-in metrics of queued packets."""

import math
import warnings
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from mmlearn.cell.metrics.base import Metric, Totals

if TYPE_CHECKING:
    from mmlearn.cell.queues import Queues

# A user with this share of its packets on time is satisfied.
_SATISFIED = 0.99


class OfQueues(Metric):
    """A metric that depends on the queues alone."""

    def of(self, queues: "Queues") -> Tensor:
        """[drops, copies]."""
        raise NotImplementedError

    def over_slots(self, totals: Totals) -> Tensor:
        assert totals.queues is not None
        return self.of(totals.queues).T.flatten()


class LateShare(OfQueues):
    """The share of the packets that were not whole within their budget."""

    name, label, heading = "late_share", "Late packets", "late"
    lower_is_better, unit, shown_scale = True, "%", 100
    gives_slot_rewards = True

    def of(self, queues: "Queues") -> Tensor:
        counted = queues.counted[:, :, None]
        return (queues.late & counted).sum((1, 3)).double() / counted.sum((1, 3)).clamp_min(1)

    def as_gain(self, value: float, users: int) -> float:
        return 1 - value


class SatisfiedShare(OfQueues):
    """The share of the users with packets who had at least 99% of them on time."""

    name, label, heading = "satisfied_share", "Satisfied users", "satisfied"
    unit, shown_scale = "%", 100

    def of(self, queues: "Queues") -> Tensor:
        late, counted = queues.late, queues.counted[:, :, None]
        packets, missed = counted.sum(3).double(), (late & counted).sum(3)
        satisfied = (packets > 0) & (missed <= (1 - _SATISFIED) * packets)
        return satisfied.sum(1) / (packets > 0).sum(1).double()


class PerceivedThroughput(OfQueues):
    """A packet's size over its delay, averaged over the packets."""

    name, label, heading, unit = "perceived_mbps", "Perceived throughput", "perceived", "Mbit/s"
    gives_slot_rewards = True

    def of(self, queues: "Queues") -> Tensor:
        delays = queues.delays()
        counted = queues.counted[:, :, None]
        # Until the end, a packet is paid for only in the slot in which it is finished.
        paid = counted if queues.is_over else counted & queues.finished()
        each = queues.sizes[:, :, None] / (delays * queues.slot_us)
        return each.where(paid, 0).sum((1, 3)) / counted.sum((1, 3)).clamp_min(1)

    def as_gain(self, value: float, users: int) -> float:
        return value


class Delay(OfQueues):
    """A percentile of the time from a packet's arrival to the end of the slot of its last bit."""

    lower_is_better, unit = True, "ms"

    def __init__(self, percentile: int) -> None:
        self.percentile, self.name = percentile, f"delay_p{percentile}_ms"
        self.label, self.heading = f"{percentile}th-percentile delay", f"delay p{percentile}"

    def of(self, queues: "Queues") -> Tensor:
        delays = queues.delays()
        delays_ms = (delays * queues.slot_us / 1e3).where(queues.counted[:, :, None], math.nan)
        pooled = delays_ms.transpose(1, 2).flatten(2).numpy()
        with warnings.catch_warnings(action="ignore"):  # Half a drop may have no packet.
            return torch.from_numpy(np.nanpercentile(pooled, [self.percentile], axis=2)[0])


class QueueGrowth(OfQueues):
    """The share of the bits offered in the second half of the counted slots that stayed queued."""

    name, label, heading = "queue_growth", "Offered bits left queued", "left queued"
    lower_is_better, unit, shown_scale = True, "%", 100

    def of(self, queues: "Queues") -> Tensor:
        grown, offered = queues.since_halfway()
        return grown.sum(1).double() / offered.sum(1).clamp_min(1)


_DELAYS = (Delay(50), Delay(95), Delay(99))
# The first of each is the objective, unless another is named.
WITH_A_BUDGET = (LateShare(), *_DELAYS, SatisfiedShare())
WITHOUT_A_BUDGET = (PerceivedThroughput(), *_DELAYS, QueueGrowth())
