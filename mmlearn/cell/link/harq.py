"""Sending blocks with an MCS, and sending again those that fail (HARQ with Chase combining)."""

import math
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mmlearn.cell.link.base import Blocks, Link, slots_for_turns
from mmlearn.cell.outcome import SlotRecord
from mmlearn.core.errors import InputError, require_integer, require_number
from mmlearn.core.system import System
from mmlearn.phy import failure_probability, mcs_efficiencies, sinr_of
from mmlearn.phy.mcs import TABLES

_efficiencies = cache(mcs_efficiencies)


@dataclass(frozen=True, kw_only=True)
class RepeatingLink(Link):
    """The base of the links that choose an MCS from one of 5G's tables.

    A failed block is sent again when its user next gets that subcarrier, with the same MCS, and the
    receiver adds the SINRs. It carries no data that came after its first attempt. After
    `harq_attempts` attempts its data starts afresh.
    """

    table: int = 2
    harq_attempts: int = 1

    def __post_init__(self) -> None:
        if isinstance(self.table, bool) or self.table not in tuple(TABLES):
            raise InputError(f"link.table must be 1 or 2, not {self.table!r}")
        require_integer("link.harq_attempts", self.harq_attempts)
        require_number("link.harq_attempts", self.harq_attempts, 1, 16)

    def check_slots(self, slots: int) -> None:
        if slots < self.harq_attempts:
            raise InputError(
                f"link.harq_attempts={self.harq_attempts} needs a slot for each attempt, but "
                f"slots={slots}: raise slots, or lower link.harq_attempts"
            )

    def warm_up_slots(self, system: System) -> int:
        """A drop begins with no block waiting, and a last attempt needs all the turns before it."""
        return slots_for_turns(self.harq_attempts - 1, system)

    def send_with_mcs(self, blocks: Blocks, mcs: Tensor) -> Tensor:
        """What arrives of each block, if those that are new take these indices of the table."""
        assert blocks.luck is not None
        sinr = sinr_of(blocks.rates)
        if self.harq_attempts == 1:
            return self._decoded(blocks, mcs, sinr, blocks.luck)

        if "soft_buffers" not in blocks.memory:
            blocks.memory["soft_buffers"] = _SoftBuffers(blocks)
        buffers = blocks.memory["soft_buffers"]
        earlier = buffers.of(blocks.users)
        blocks.memory["sent_again"] = is_repeat = earlier.attempts > 0
        now = _Block(
            attempts=earlier.attempts + 1,
            sinr=earlier.sinr.to(sinr) + sinr,
            mcs=earlier.mcs.long().where(is_repeat, mcs),
            luck=earlier.luck.where(is_repeat, blocks.luck),
            old_bits=earlier.old_bits.where(is_repeat, math.inf),
        )
        arrived = self._decoded(blocks, now.mcs, now.sinr, now.luck)
        buffers.keep(blocks.users, now, (arrived == 0) & (now.attempts < self.harq_attempts))
        if blocks.bits_at_unit_rate is None:
            return arrived
        # The repeats that a user gets through in one slot share its old bits.
        repeated = blocks.of_senders(blocks.summed_by_user(arrived * is_repeat))
        filled = now.old_bits / (repeated * blocks.bits_at_unit_rate)
        return arrived * filled.clamp_max(1).where(is_repeat, 1).to(arrived)

    def learn_from_slot(self, outcome: SlotRecord, memory: dict[str, Any]) -> None:
        if "soft_buffers" in memory and outcome.backlog is not None:
            delivered_bits = (outcome.delivered * outcome.system.symbols_a_slot).round()
            memory["soft_buffers"].follow_queues(outcome.backlog, delivered_bits, outcome.discarded)

    def _decoded(self, blocks: Blocks, mcs: Tensor, sinr: Tensor, luck: Tensor) -> Tensor:
        blocks.memory["sent_mcs"], efficiency = mcs, _efficiencies(self.table).to(sinr)[mcs]
        return efficiency.masked_fill(luck < failure_probability(sinr, efficiency), 0)


class _Block(NamedTuple):
    """A block after some attempts, whose SINRs are summed. All five are 0 where there is none.

    luck: that of its first attempt. With new luck, even a silent repeat could be decoded.
    old_bits: how many of the bits that were queued at its first attempt are queued still.
    """

    attempts: Tensor
    sinr: Tensor
    mcs: Tensor
    luck: Tensor
    old_bits: Tensor


class _SoftBuffers:
    """The block that waits for a repeat, for each user on each subcarrier."""

    def __init__(self, blocks: Blocks) -> None:
        # One more than there are users, for the empty places.
        self._spare = blocks.memory["margin_db"].shape[1]
        shape = (len(_Block._fields), *blocks.users.shape[:2], self._spare + 1)
        self._held = blocks.rates.new_zeros(shape, dtype=torch.float64)

    def of(self, users: Tensor) -> _Block:
        return _Block(*self._held.gather(-1, self._places(users)))

    def keep(self, users: Tensor, block: _Block, waits: Tensor) -> None:
        values = torch.stack([each.to(self._held) for each in block]).detach()
        self._held.scatter_(-1, self._places(users), values.where(waits & (users >= 0), 0))

    def follow_queues(self, backlog: Tensor, delivered_bits: Tensor, discarded: Tensor) -> None:
        """Forget a block once its data is discarded, or has arrived in other blocks.

        Each is [drops, K], and `backlog` is that before the slot.
        """
        of_users = self._held[..., :-1]
        old_bits = _Block(*of_users).old_bits
        old_bits.copy_(old_bits.minimum(backlog[:, None]) - delivered_bits[:, None])
        of_users.masked_fill_((old_bits <= 0) | (discarded[:, None] > 0), 0)

    def _places(self, users: Tensor) -> Tensor:
        return users.where(users >= 0, self._spare).expand(len(self._held), -1, -1, -1)
