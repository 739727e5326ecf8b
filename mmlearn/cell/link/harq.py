"""Sending blocks with an MCS, and sending again those that fail (HARQ with Chase combining)."""

from dataclasses import dataclass
from functools import cache
from typing import Any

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
    receiver adds the SINRs. After `harq_attempts` attempts its data starts afresh.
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
                f"link.harq_attempts={self.harq_attempts} needs a slot for each attempt, but a "
                f"drop plays only {slots}: raise slots, or lower link.harq_attempts"
            )

    def warm_up_slots(self, system: System) -> int:
        """A drop begins with no block waiting, and a last attempt needs all the turns before it."""
        return slots_for_turns(self.harq_attempts - 1, system)

    def send_with_mcs(self, blocks: Blocks, mcs: Tensor) -> Tensor:
        """What arrives of each block, if those that are new take these indices of the table."""
        assert blocks.luck is not None
        memory, sinr = blocks.memory, sinr_of(blocks.rates)
        if self.harq_attempts > 1:
            if "soft_buffers" not in memory:
                memory["soft_buffers"] = _SoftBuffers(blocks)
            earlier, kept_sinr, kept_mcs = memory["soft_buffers"].of(blocks.users)
            memory["sent_again"] = earlier > 0
            sinr, mcs = sinr + kept_sinr, kept_mcs.long().where(earlier > 0, mcs)
        memory["sent_mcs"], efficiency = mcs, _efficiencies(self.table).to(sinr)[mcs]
        failed = blocks.luck < failure_probability(sinr, efficiency)
        if self.harq_attempts > 1:
            waits = failed & (earlier + 1 < self.harq_attempts)
            memory["soft_buffers"].keep(blocks.users, waits, earlier + 1, sinr, mcs)
        return efficiency.masked_fill(failed, 0)

    def learn_from_slot(self, outcome: SlotRecord, memory: dict[str, Any]) -> None:
        """A block is not repeated once its data is discarded, or has arrived in other blocks."""
        if "soft_buffers" in memory and outcome.backlog is not None:
            delivered_bits = (outcome.delivered * outcome.system.symbols_a_slot).round()
            has_left = (outcome.discarded > 0) | (delivered_bits >= outcome.backlog)
            memory["soft_buffers"].empty(has_left)


class _SoftBuffers:
    """For each user on each subcarrier, the attempts, summed SINR and MCS of a block that waits.

    All three are 0 where none does.
    """

    def __init__(self, blocks: Blocks) -> None:
        # One more than there are users, for the empty places.
        self._spare = blocks.memory["margin_db"].shape[1]
        self._held = blocks.rates.new_zeros(3, *blocks.users.shape[:2], self._spare + 1)

    def of(self, users: Tensor) -> tuple[Tensor, ...]:
        return self._held.gather(-1, self._places(users)).unbind()

    def keep(self, users: Tensor, waits: Tensor, *attempts_sinr_and_mcs: Tensor) -> None:
        values = torch.stack([each.to(self._held) for each in attempts_sinr_and_mcs]).detach()
        self._held = self._held.scatter(-1, self._places(users), values * (waits & (users >= 0)))

    def empty(self, users: Tensor) -> None:
        """users: bool [drops, K]."""
        self._held[..., :-1].masked_fill_(users[:, None], 0)

    def _places(self, users: Tensor) -> Tensor:
        return users.where(users >= 0, self._spare).expand(3, -1, -1, -1)
