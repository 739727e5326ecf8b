"""The users' queues: first in, first out, in whole bits."""

import copy
from collections.abc import Sequence
from typing import Self

import numpy as np
import torch
from torch import Tensor

from mmlearn.cell.arrivals import arrivals_of, budget_slots
from mmlearn.cell.metrics.rates import THROUGHPUT_FLOOR
from mmlearn.cell.traffic import Traffic
from mmlearn.core.errors import InputError
from mmlearn.core.system import System
from mmlearn.data.channels import DropKey

_NEVER = 2**30
# What a scheduler is told of a user who always has data, and of a packet with no deadline.
ENDLESS_BITS, NO_DEADLINE = 2**40, 2**20


class Queues:
    """A queue is one number: how many of the bits that ever arrive at its user have left.

    A packet can be sent from the slot in which it arrives, and its delay counts that slot and the
    one of its last bit. Tensors are [drops, K, ...] here, and [copies, drops, K] to a caller.

    sizes: [drops, K, packets], in bits.
    counted: bool of that shape, the packets that the metrics count. No scheduler can change which
        they are. With a budget, they are those whose deadline falls within the drop.
    late: bool [drops, K, copies, packets], the packets that have been discarded so far.
    """

    def __init__(
        self, traffic: Traffic, system: System, keys: Sequence[DropKey], slots: range, copies: int
    ) -> None:
        """slots: those that the metrics count. The cell runs from 0 to their end."""
        self._system, self._slots, self.slot_us = system, slots, system.slot_us
        self._classes = traffic.classes_among(system.users)
        self._drops = drops = [arrivals_of(traffic, system, slots.stop, key) for key in keys]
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
        self._arrival, self.sizes = torch.from_numpy(arrival), torch.from_numpy(sizes)
        self._ends = self.sizes.cumsum(-1)
        self._starts = self._ends - self.sizes
        self._last_counted = slots.stop - budgets.clamp_min(1)
        self.counted = (self._arrival >= slots.start) & (self._arrival <= self._last_counted)
        self._users_counted = slice(None)
        zeros = torch.zeros(len(keys), system.users, copies, dtype=torch.int64)
        self._gone = self._head = self._busy_slots = self._halfway_backlog = zeros
        self.sent = self.discarded = zeros
        # The slot in which each packet first became the head, as those before it left.
        self._moves = torch.full((*zeros.shape, present.shape[-1]), _NEVER, dtype=torch.int32)
        self.late = torch.zeros(self._moves.shape, dtype=torch.bool)
        self._slot = 0
        self.offered = self._bits_until(0)

    @property
    def backlog(self) -> Tensor:
        return self._or_endless(self.offered - self._gone).permute(2, 0, 1)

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
        self._remove(sent)
        if self._any_budget:
            expired = (self._bits_until(slot + 1 - self._budgets) - self._gone).clamp_min(0)
            self.discarded = self.discarded + expired
            if expired.any():
                before = self.finished()
                self._remove(expired)
                self.late = self.late | (self.finished() & ~before)
        self._slot += 1
        self.offered = self._bits_until(self._slot)
        return (room.where(self._endless, sent) if self._any_endless else sent).permute(2, 0, 1)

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

    def counting(self, *, users: range | None = None, half: int | None = None) -> Self:
        """A view in which metrics count only these users, or only half 0 or 1 of the arrivals."""
        view: Self = copy.copy(self)
        if users is not None:
            view._users_counted = own = slice(users.start, users.stop)
            view.counted = torch.zeros_like(self.counted)
            view.counted[:, own] = self.counted[:, own]
        if half is not None:
            later = 2 * self._arrival > self._slots.start + self._last_counted
            view.counted = view.counted & (later == bool(half))
        return view

    def offered_in_all(self) -> list[Tensor]:
        """Each [drops, K]: the packets, their bits, those listed too late, and the full buffers."""
        too_late = torch.from_numpy(np.stack([drop.too_late for drop in self._drops]))
        return [
            (self.sizes > 0).sum(-1),
            self.sizes.sum(-1),
            too_late,
            self._endless[..., 0].long(),
        ]

    def require_packets(self) -> None:
        """Refuse drops in which the metrics of a class would have no packet to count."""
        seconds = self._slots.stop * self.slot_us / 1e6
        for name, (traffic, users) in self._classes.items():
            has_packets = self.counted[:, users.start : users.stop].flatten(1).any(1)
            if has_packets.all() or not traffic.declared_metrics():
                continue
            drop = self._drops[int(has_packets.byte().argmin())]
            if drop.too_late[users].any() and not np.isin(drop.users, users).any():
                raise InputError(
                    f"every time that {type(traffic).__name__}.arrivals lists is past the drop's "
                    f"{seconds:g} s, the first at {drop.earliest:g}: times must be in seconds, "
                    "counted from the start of the drop"
                )
            budget = budget_slots(traffic, self._system)[0]
            raise InputError(
                f"with slots={self._slots.stop} and settling_slots={self._slots.start}, a drop has "
                f"no packet{f' of {name}' if name else ''} that arrives in the counted slots"
                + (f" and {budget} slots before the end" if budget else "")
                + ": raise slots, or the traffic"
            )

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
        later = torch.nn.functional.pad(self._moves[..., 1:], (0, 1), value=_NEVER)
        left = later.flip(-1).cummin(-1).values.flip(-1)
        floor = THROUGHPUT_FLOOR * self._system.symbols_a_slot
        usual = self.sent.sum(1, True).double() / self._busy_slots.sum(1, True).clamp_min(1)
        rate = ((self.sent + usual) / (self._busy_slots + 1)).clamp_min(floor)
        remaining = (self._ends[:, :, None] - self._gone[..., None]) / rate[..., None]
        end = torch.where(left < _NEVER, left + 1, self._slots.stop + remaining.ceil())
        return end - self._arrival[:, :, None]

    def since_halfway(self) -> tuple[Tensor, Tensor]:
        """Since the middle of the counted slots: each queue's growth, and the bits offered."""
        halfway = self._bits_until((self._slots.start + self._slots.stop) // 2)
        grown, offered = self.offered - self._gone - self._halfway_backlog, self.offered - halfway
        return grown[:, self._users_counted], offered[:, self._users_counted]

    def _or_endless(self, bits: Tensor) -> Tensor:
        return bits.masked_fill(self._endless, ENDLESS_BITS) if self._any_endless else bits

    def _bits_until(self, slot: int | Tensor) -> Tensor:
        """[drops, K, 1]: all that has arrived up to and in this slot."""
        until = torch.zeros_like(self._budgets) + slot
        return self._starts.gather(-1, torch.searchsorted(self._arrival, until, right=True))

    def _remove(self, bits: Tensor) -> None:
        self._gone = self._gone + bits
        head = torch.searchsorted(self._ends, self._gone, right=True)
        self._head = head.clamp_max(self._ends.shape[-1] - 1)
        at = self._head[..., None]
        self._moves.scatter_(-1, at, self._moves.gather(-1, at).clamp_max(self._slot))
