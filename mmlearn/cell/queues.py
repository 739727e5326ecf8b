"""The users' queues: first in, first out, in whole bits."""

import copy
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from mmlearn.cell.arrivals import PacketSource, arrivals_of, budget_slots, require_room
from mmlearn.cell.outcome import THROUGHPUT_FLOOR
from mmlearn.channels.base import DropKey
from mmlearn.core.system import System

_NEVER = 2**30
# What a scheduler is told of a user who always has data, and of a packet with no deadline.
ENDLESS_BITS, NO_DEADLINE = 2**40, 2**20


class Fates(NamedTuple):
    """What became of some packets. Each broadcasts to [drops, K, copies, packets]."""

    counted: Tensor
    bits: Tensor
    delay_us: Tensor
    late: Tensor


class Queues:
    """A queue is one number: how many of the bits that ever arrive at its user have left.

    A packet can be sent from the slot in which it arrives, and its delay counts that slot and the
    one of its last bit. Tensors are [drops, K, ...] here, and [copies, drops, K] to a caller.
    Whatever has an axis for the packets is made anew when it is read.
    """

    def __init__(
        self,
        traffic: PacketSource,
        system: System,
        keys: Sequence[DropKey],
        slots: range,
        copies: int,
    ) -> None:
        """slots: those that the metrics count. The cell runs from 0 to their end."""
        self._system, self._slots, self.slot_us = system, slots, system.slot_us
        require_room(traffic, system, slots.stop, len(keys), copies)
        drops = [arrivals_of(traffic, system, slots.stop, key) for key in keys]
        self._endless = torch.from_numpy(np.stack([drop.endless for drop in drops]))[..., None]
        self._any_endless = bool(self._endless.any())
        budgets = torch.from_numpy(budget_slots(traffic, system))[:, None] * ~self._endless
        self._any_budget, self._budgets = bool(budgets.any()), budgets.where(budgets > 0, _NEVER)
        counts = np.stack([np.bincount(drop.users, minlength=system.users) for drop in drops])
        # One place more than the most packets, for the head of an empty queue.
        present = np.arange(counts.max() + 1) < counts[..., None]
        arrival, sizes = np.full(present.shape, _NEVER), np.zeros(present.shape, np.int64)
        arrival[present] = np.concatenate([drop.slots for drop in drops])
        sizes[present] = np.concatenate([drop.bits for drop in drops])
        self._arrival, self._sizes = torch.from_numpy(arrival), torch.from_numpy(sizes)
        self._counts = torch.from_numpy(counts)[..., None]
        self._ends = self._sizes.cumsum(-1)
        self._starts = self._ends - self._sizes
        self._last_counted = slots.stop - budgets.clamp_min(1)
        # A view made by `counting` narrows these.
        self._users_counted = range(system.users)
        self._half: int | None = None
        zeros = torch.zeros(len(keys), system.users, copies, dtype=torch.int64)
        self._gone = self._head = self._busy_slots = self._halfway_backlog = zeros
        self.sent = self.discarded = self._became_late = zeros
        # When each packet first became the head: twice the slot, and one more after a discard.
        self._moves = torch.full((*zeros.shape, present.shape[-1]), _NEVER, dtype=torch.int32)
        self._slot = 0
        self.offered = self._bits_until(0)

    @property
    def backlog(self) -> Tensor:
        return self._or_endless(self.offered - self._gone).permute(2, 0, 1)

    @property
    def sizes(self) -> Tensor:
        """[drops, K, packets], in bits."""
        return self._sizes.clone()

    @property
    def counted(self) -> Tensor:
        """bool [drops, K, packets]: those that the metrics count, which no scheduler can change.

        With a budget, they are those whose deadline falls within the drop.
        """
        return self._is_counted(self._arrival[:, :, None])[:, :, 0]

    @property
    def late(self) -> Tensor:
        """bool [drops, K, copies, packets]: the packets that have been discarded so far."""
        return self._leavings() % 2 == 1

    def known(self) -> dict[str, Tensor]:
        """The fields of `Drops` that describe the queues. All are 0 for an empty one."""
        wait = (self._slot - self._arrival.gather(-1, self._head)).clamp_min(0)
        has_data = self.offered > self._gone
        oldest = (self._ends.gather(-1, self._head) - self._gone) * has_data
        fields = {"wait": wait, "oldest_bits": self._or_endless(oldest)}
        if self._any_budget:
            left = (self._budgets - wait).clamp_max(NO_DEADLINE)
            fields["slots_left"] = left * (has_data | self._endless)
        return {"backlog": self.backlog, **{n: v.permute(2, 0, 1) for n, v in fields.items()}}

    def serve(self, capacity: Tensor) -> Tensor:
        """End a slot in which each user's link carried `capacity` bits. Returns the bits sent."""
        backlog, slot = self.offered - self._gone, self._slot
        if slot == (self._slots.start + self._slots.stop) // 2:
            self._halfway_backlog = backlog
        room = capacity.cpu().round().long().permute(1, 2, 0)
        sent = torch.minimum(room, backlog).contiguous()
        self.sent, self._busy_slots = self.sent + sent, self._busy_slots + (backlog > 0)
        self._remove(sent, 2 * slot)
        if self._any_budget:
            expired = (self._bits_until(slot + 1 - self._budgets) - self._gone).clamp_min(0)
            self.discarded = self.discarded + expired
            head = self._head
            if expired.any():
                self._remove(expired, 2 * slot + 1)
            self._became_late = self._head - head
        self._slot += 1
        self.offered = self._bits_until(self._slot)
        return (room.where(self._endless, sent) if self._any_endless else sent).permute(2, 0, 1)

    def carry(self, carried: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """`serve`, for rates [copies x drops, K] in bit/s/Hz of the band.

        Returns how much of them was data, and what ran out of time, both in that form too,
        and how many packets ran out of time.
        """
        symbols, before = self._system.symbols_a_slot, self.discarded
        drops, users, _ = before.shape
        sent = self.serve(carried.double().view(-1, drops, users) * symbols)
        discarded = (self.discarded - before).permute(2, 0, 1)
        delivered, expired = (x.flatten(0, 1).to(carried) / symbols for x in (sent, discarded))
        return delivered, expired, self._became_late.permute(2, 0, 1).flatten(0, 1).to(carried)

    def counting(self, *, users: range | None = None, half: int | None = None) -> Self:
        """A view in which metrics count only these users, or only half 0 or 1 of the arrivals."""
        view: Self = copy.copy(self)
        view._users_counted = self._users_counted if users is None else users
        view._half = self._half if half is None else half
        return view

    def copied(self) -> Self:
        """A view whose public tensors are its own, so that changing them changes no queue."""
        view: Self = copy.copy(self)
        for name in ("sent", "discarded", "offered"):
            setattr(view, name, getattr(self, name).clone())
        return view

    @property
    def is_over(self) -> bool:
        return self._slot >= self._slots.stop

    def finished(self) -> Tensor:
        """bool [drops, K, copies, packets]: the packets that have left, whole or discarded."""
        return self._ends[:, :, None] <= self._gone[..., None]

    def delays(self) -> Tensor:
        """Of each packet in slots, [drops, K, copies, packets].

        A late packet counts with its whole budget. One that is still queued at the end counts as
        if its user went on at the rate that it has had while it had data, with one more slot
        at the drop's mean rate so that none is 0.
        """
        left = self._leavings()
        floor = THROUGHPUT_FLOOR * self._system.symbols_a_slot
        usual = self.sent.sum(1, True).double() / self._busy_slots.sum(1, True).clamp_min(1)
        rate = ((self.sent + usual) / (self._busy_slots + 1)).clamp_min(floor)
        remaining = (self._ends[:, :, None] - self._gone[..., None]) / rate[..., None]
        end = torch.where(left < _NEVER, left // 2 + 1, self._slots.stop + remaining.ceil())
        return end - self._arrival[:, :, None]

    def fates(self) -> Fates:
        """Of all the packets."""
        delay_us = self.delays() * self.slot_us
        return Fates(self.counted[:, :, None], self._sizes[:, :, None], delay_us, self.late)

    def left_since(self, mark: Tensor | None) -> tuple[Fates, Tensor]:
        """The packets that have left since an earlier call gave `mark`, and the next mark.

        The work depends on how many those are, and not on the length of the drop.
        """
        first = torch.zeros_like(self._head) if mark is None else mark
        places = first[..., None] + torch.arange(int((self._head - first).max()))
        has_left = places < self._head[..., None]
        places = places.where(has_left, 0)
        followers = self._moves.gather(-1, (places + has_left)).where(has_left, _NEVER)
        left = _earliest_from_here_on(followers)
        arrival, bits = (
            values.gather(-1, places.flatten(2)).view_as(places)
            for values in (self._arrival, self._sizes)
        )
        delay_us = (left // 2 + 1 - arrival).double() * self.slot_us
        counted = has_left & self._is_counted(arrival)
        return Fates(counted, bits, delay_us, left % 2 == 1), self._head

    def since_halfway(self) -> tuple[Tensor, Tensor]:
        """Since the middle of the counted slots: each queue's growth, and the bits offered."""
        halfway = self._bits_until((self._slots.start + self._slots.stop) // 2)
        grown, offered = self.offered - self._gone - self._halfway_backlog, self.offered - halfway
        return grown[:, self._users_counted], offered[:, self._users_counted]

    def _is_counted(self, arrival: Tensor) -> Tensor:
        """Of packets that arrive in the slots [drops, K, copies, n]."""
        first, last = self._slots.start, self._last_counted[..., None]
        counted = (arrival >= first) & (arrival <= last)
        counted[:, : self._users_counted.start] = counted[:, self._users_counted.stop :] = False
        if self._half is not None:
            counted &= (2 * arrival > first + last) == bool(self._half)
        return counted

    def _leavings(self) -> Tensor:
        """When each packet left, counted as in `_moves`: when a later one became the head."""
        followers = torch.nn.functional.pad(self._moves[..., 1:], (0, 1), value=_NEVER)
        return _earliest_from_here_on(followers)

    def _or_endless(self, bits: Tensor) -> Tensor:
        return bits.masked_fill(self._endless, ENDLESS_BITS) if self._any_endless else bits

    def _bits_until(self, slot: int | Tensor) -> Tensor:
        """[drops, K, 1]: all that has arrived up to and in this slot."""
        until = torch.zeros_like(self._budgets) + slot
        return self._starts.gather(-1, torch.searchsorted(self._arrival, until, right=True))

    def _remove(self, bits: Tensor, move: int) -> None:
        self._gone = self._gone + bits
        self._head = torch.searchsorted(self._ends, self._gone, right=True).minimum(self._counts)
        at = self._head[..., None]
        self._moves.scatter_(-1, at, self._moves.gather(-1, at).clamp_max(move))


def _earliest_from_here_on(moves: Tensor) -> Tensor:
    return moves.flip(-1).cummin(-1).values.flip(-1)
