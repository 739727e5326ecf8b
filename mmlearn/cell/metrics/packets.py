"""The built-in metrics of queued packets."""

import torch
from torch import Tensor

from mmlearn.cell.metrics.base import Metric, Totals
from mmlearn.cell.queues import Fates, Queues

# A user with this share of its packets on time is satisfied.
_SATISFIED = 0.99
# The queues have grown if more than this share of the bits offered has stayed in them.
_GROWTH = 0.02


class OfQueues(Metric):
    """A pooled metric of the queues alone. A drop with no packet to count has no value."""

    lacks_a_value_without_packets = True

    def sample_of(self, queues: Queues) -> tuple[Tensor, Tensor]:
        """Values [drops, K or 1, copies, n], and their counts."""
        raise NotImplementedError

    def pooled_sample(self, totals: Totals) -> tuple[Tensor, Tensor]:
        assert totals.queues is not None
        values, counts = torch.broadcast_tensors(*self.sample_of(totals.queues))
        return values.movedim(2, 0).flatten(0, 1), counts.movedim(2, 0).flatten(0, 1)


class PacketMean(OfQueues):
    """The mean of a number over the packets that count."""

    gives_slot_rewards = True

    def of_each(self, packets: Fates) -> Tensor:
        """[drops, K, copies, packets]."""
        raise NotImplementedError

    def sample_of(self, queues: Queues) -> tuple[Tensor, Tensor]:
        packets = queues.fates()
        return self.of_each(packets), packets.counted

    def over_slots(self, totals: Totals) -> Tensor:
        """For a reward, a packet is paid for once it has left, or else at the drop's end."""
        queues, memory = totals.queues, totals.memory
        assert queues is not None
        if not totals.for_reward:
            return super().over_slots(totals)
        if queues.is_over:
            return (self._sum(queues.fates()) / _count(queues)).T.flatten()
        # A running sum, so that a reward costs the same in a drop of any length.
        if not memory:
            memory.update(count=_count(queues), total=0, mark=None)
        packets, memory["mark"] = queues.left_since(memory["mark"])
        memory["total"] = memory["total"] + self._sum(packets)
        return (memory["total"] / memory["count"]).T.flatten()

    def _sum(self, packets: Fates) -> Tensor:
        return self.of_each(packets).where(packets.counted, 0).sum((1, 3))


def _count(queues: Queues) -> Tensor:
    """[drops, 1]: the packets that count, and 1 where there are none."""
    return queues.counted.sum((1, 2)).clamp_min(1)[:, None]


class LateShare(PacketMean):
    """The share of the packets that were not whole within their budget."""

    name, label, heading = "late_share", "Late packets", "late"
    lower_is_better, unit, shown_scale = True, "%", 100
    is_share_of_events = True

    def of_each(self, packets: Fates) -> Tensor:
        return packets.late.double()

    def as_gain(self, value: float, users: int) -> float:
        return 1 - value


class SatisfiedShare(OfQueues):
    """The share of the users with packets who had at least 99% of them on time."""

    name, label, heading = "satisfied_share", "Satisfied users", "satisfied"
    unit, shown_scale = "%", 100
    is_share_of_events = True
    # With fewer, it is the share of the users with no late packet, which falls as a drop goes on.
    packets_needed_a_user = 100

    def sample_of(self, queues: Queues) -> tuple[Tensor, Tensor]:
        late, counted = queues.late, queues.counted[:, :, None]
        packets, missed = counted.sum(3, True).double(), (late & counted).sum(3, True)
        return missed <= (1 - _SATISFIED) * packets, packets > 0


class PerceivedThroughput(PacketMean):
    """A packet's size over its delay, averaged over the packets."""

    name, label, heading, unit = "perceived_mbps", "Perceived throughput", "perceived", "Mbit/s"

    def of_each(self, packets: Fates) -> Tensor:
        return packets.bits / packets.delay_us

    def as_gain(self, value: float, users: int) -> float:
        return value


class Delay(OfQueues):
    """A percentile of the time from a packet's arrival to the end of the slot of its last bit."""

    lower_is_better, unit = True, "ms"

    def __init__(self, percentile: int) -> None:
        self.pooled_percentile, self.name = percentile, f"delay_p{percentile}_ms"
        self.label, self.heading = f"{percentile}th-percentile delay", f"delay p{percentile}"

    def sample_of(self, queues: Queues) -> tuple[Tensor, Tensor]:
        return queues.delays() * queues.slot_us / 1e3, queues.counted[:, :, None]


class QueueGrowth(OfQueues):
    """The share of the bits offered in the second half of the counted slots that stayed queued."""

    name, label, heading = "queue_growth", "Offered bits left queued", "left queued"
    lower_is_better, unit, shown_scale = True, "%", 100

    def sample_of(self, queues: Queues) -> tuple[Tensor, Tensor]:
        grown, offered = (bits.sum(1, True)[..., None] for bits in queues.since_halfway())
        # A queue that only drains must count too, so a drop is offered at least one bit.
        offered = offered.clamp_min(1)
        has_packets = queues.counted.flatten(1).any(1).view(-1, 1, 1, 1)
        return grown.double() / offered, offered * has_packets

    def warning_if_surely_above(self, value: float) -> str | None:
        if value <= _GROWTH:
            return None
        return (
            "the queues were still growing in the second half of the run, so the delays and the "
            "perceived throughput depend on its length. Lower the traffic, or give the queues "
            "longer to fill with settling_slots."
        )


_DELAYS = (Delay(50), Delay(95), Delay(99))
# The first of each is the objective, unless another is named.
WITH_A_BUDGET = (LateShare(), *_DELAYS, SatisfiedShare())
WITHOUT_A_BUDGET = (PerceivedThroughput(), *_DELAYS, QueueGrowth())
