"""The users' queues: first in, first out, in whole bits."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from mmlearn.cell.metrics.rates import THROUGHPUT_FLOOR
from mmlearn.cell.traffic import Traffic
from mmlearn.core.errors import InputError, require_number
from mmlearn.core.system import System
from mmlearn.data.channels import DropKey, Stream

_NEVER = 2**30


def budget_slots(traffic: Traffic, system: System) -> int | None:
    if traffic.budget_ms is None:
        return None
    require_number("traffic.budget_ms (at least one slot)", traffic.budget_ms, system.slot_us / 1e3)
    return math.floor(1e3 * traffic.budget_ms / system.slot_us + 1e-9)


class Queues:
    """A queue is one number: how many of the bits that ever arrive at its user have left.

    A packet can be sent from the slot in which it arrives, and its delay counts that slot and the
    one of its last bit. Tensors are [drops, K, ...] here, and [copies, drops, K] to a caller.

    sizes: [drops, K, packets], in bits.
    counted: bool of that shape, the packets that the metrics count. No scheduler can change which
        they are. With a budget, they are those whose deadline falls within the drop.
    """

    def __init__(
        self, traffic: Traffic, system: System, keys: Sequence[DropKey], slots: range, copies: int
    ) -> None:
        """slots: those that the metrics count. The cell runs from 0 to their end."""
        self._system, self._slots, self._budget = system, slots, budget_slots(traffic, system)
        self.slot_us = system.slot_us
        packets = [_packets(traffic, system, slots.stop, key) for key in keys]
        counts = np.stack([np.bincount(users, minlength=system.users) for users, _, _ in packets])
        # One place more than the most packets, for the head of an empty queue.
        present = np.arange(counts.max() + 1) < counts[..., None]
        arrival, sizes = np.full(present.shape, _NEVER), np.zeros(present.shape, np.int64)
        _, arrival[present], sizes[present] = map(np.concatenate, zip(*packets, strict=True))
        self._arrival, self.sizes = torch.from_numpy(arrival), torch.from_numpy(sizes)
        self._ends = self.sizes.cumsum(-1)
        self._starts = self._ends - self.sizes
        last = slots.stop - (self._budget or 1)
        self.counted = (self._arrival >= slots.start) & (self._arrival <= last)
        zeros = torch.zeros(len(keys), system.users, copies, dtype=torch.int64)
        self._gone = self._head = self._busy_slots = self._halfway_backlog = zeros
        self.sent = self.discarded = zeros
        # When each packet first became the head: twice the slot, and one more after a discard.
        self._moves = torch.full((*zeros.shape, present.shape[-1]), _NEVER, dtype=torch.int32)
        self._slot = 0
        self.offered = self._bits_until(0)

    @property
    def backlog(self) -> Tensor:
        return (self.offered - self._gone).permute(2, 0, 1)

    def known(self) -> dict[str, Tensor]:
        """The fields of `Drops` that describe the queues. All are 0 for an empty one."""
        wait = (self._slot - self._arrival.gather(-1, self._head)).clamp_min(0)
        has_data = self.offered > self._gone
        oldest = (self._ends.gather(-1, self._head) - self._gone) * has_data
        fields = {"wait": wait, "oldest_bits": oldest}
        if self._budget is not None:
            fields["slots_left"] = (self._budget - wait) * has_data
        return {"backlog": self.backlog, **{n: v.permute(2, 0, 1) for n, v in fields.items()}}

    def serve(self, capacity: Tensor) -> Tensor:
        """End a slot in which each user's link carried `capacity` bits. Returns the bits sent."""
        backlog, slot = self.offered - self._gone, self._slot
        if slot == (self._slots.start + self._slots.stop) // 2:
            self._halfway_backlog = backlog
        sent = torch.minimum(capacity.cpu().round().long().permute(1, 2, 0), backlog).contiguous()
        self.sent, self._busy_slots = self.sent + sent, self._busy_slots + (backlog > 0)
        self._remove(sent, 2 * slot)
        if self._budget is not None:
            expired = (self._bits_until(slot + 1 - self._budget) - self._gone).clamp_min(0)
            self.discarded = self.discarded + expired
            self._remove(expired, 2 * slot + 1)
        self._slot += 1
        self.offered = self._bits_until(self._slot)
        return sent.permute(2, 0, 1)

    def carry(self, carried: Tensor) -> tuple[Tensor, Tensor]:
        """`serve`, for rates [copies x drops, K] in bit/s/Hz of the band.

        Returns how much of them was data, and what ran out of time, both in that form too.
        """
        symbols, before = self._system.symbols_a_slot, self.discarded
        drops, users, _ = before.shape
        sent = self.serve(carried.double().view(-1, drops, users) * symbols)
        discarded = (self.discarded - before).permute(2, 0, 1)
        return sent.flatten(0, 1).to(carried) / symbols, discarded.flatten(0, 1).to(
            carried
        ) / symbols

    def require_packets(self) -> None:
        """Refuse drops in which the metrics would have no packet to count."""
        if not self.counted.flatten(1).any(1).all():
            raise InputError(
                f"with slots={self._slots.stop} and settling_slots={self._slots.start}, a drop has "
                "no packet that arrives in the counted slots"
                + (f" and {self._budget} slots before the end" if self._budget else "")
                + ": raise slots, or the traffic"
            )

    def delays(self) -> tuple[Tensor, Tensor]:
        """In slots, and whether the packet was late, both [drops, K, copies, packets].

        A late packet counts with its whole budget. One that is still queued at the end counts as
        if its user went on at the rate that it has had while it had data, with one more slot
        at the drop's mean rate so that none is 0.
        """
        later = torch.nn.functional.pad(self._moves[..., 1:], (0, 1), value=_NEVER)
        left = later.flip(-1).cummin(-1).values.flip(-1)
        floor = THROUGHPUT_FLOOR * self._system.symbols_a_slot
        usual = self.sent.sum(1, True).double() / self._busy_slots.sum(1, True).clamp_min(1)
        rate = ((self.sent + usual) / (self._busy_slots + 1)).clamp_min(floor)
        remaining = (self._ends[:, :, None] - self._gone[..., None]) / rate[..., None]
        end = torch.where(left < _NEVER, left // 2 + 1, self._slots.stop + remaining.ceil())
        return end - self._arrival[:, :, None], left % 2 == 1

    def since_halfway(self) -> tuple[Tensor, Tensor]:
        """Since the middle of the counted slots: each queue's growth, and the bits offered."""
        halfway = self._bits_until((self._slots.start + self._slots.stop) // 2)
        return self.offered - self._gone - self._halfway_backlog, self.offered - halfway

    def _bits_until(self, slot: int) -> Tensor:
        """[drops, K, 1]: all that has arrived up to and in this slot."""
        until = torch.full_like(self._gone[..., :1], slot).contiguous()
        return self._starts.gather(-1, torch.searchsorted(self._arrival, until, right=True))

    def _remove(self, bits: Tensor, move: int) -> None:
        self._gone = self._gone + bits
        head = torch.searchsorted(self._ends, self._gone, right=True)
        self._head = head.clamp_max(self._ends.shape[-1] - 1)
        at = self._head[..., None]
        self._moves.scatter_(-1, at, self._moves.gather(-1, at).clamp_max(move))


def _packets(traffic: Traffic, system: System, slots: int, key: DropKey) -> tuple[np.ndarray, ...]:
    """The user, slot and bits of each packet of a drop, in the order of the users and of time."""
    rng, seconds = key.generator(Stream.TRAFFIC), slots * system.slot_us / 1e6
    answers = [traffic.arrivals(user, seconds, rng) for user in range(system.users)]
    try:
        times, bits = (np.concatenate(part, dtype=float) for part in zip(*answers, strict=True))
        sound = all(len(one) == len(other) for one, other in answers) and times.ndim == 1
        sound = sound and bool(((times >= 0) & (bits > 0) & (bits < 1e15)).all())
    except (TypeError, ValueError):
        sound = False
    if not sound:
        raise InputError(
            f"{type(traffic).__name__}.arrivals must return two lists of one length: the times in "
            "seconds, from 0 on, and the sizes in bits, above 0"
        )
    users = np.repeat(np.arange(system.users), [len(own) for own, _ in answers])
    # A time that is meant to be a slot's start may round to just below it.
    when = np.floor(times * 1e6 / system.slot_us + 1e-6)
    order = np.lexsort((times, users))
    order = order[when[order] < slots]
    return users[order], when[order], np.ceil(bits[order] - 1e-6).clip(1)
