"""Users who are shadowed for a while, as by a passing body or vehicle."""

from dataclasses import dataclass

import torch

from mmlearn.cell.air.base import Air, AirMemory
from mmlearn.channels.source import DropSource
from mmlearn.core.drops import Drops
from mmlearn.core.errors import InputError, require_number


@dataclass(frozen=True, kw_only=True)
class Blockage(Air):
    """Each user is clear or blocked, by a Markov chain that starts in its stationary distribution.

    A blocked user's whole channel is weaker by `loss_db`. Nobody is told: its `mean_power` stays,
    unless an open loop measures the loss.
    The defaults are about those of NYU's model for a beam of 15 degrees.

    share: of the time that a user is blocked. duration_ms: the mean length of one blockage.
    """

    loss_db: float = 13
    share: float = 0.07
    duration_ms: float = 400

    def __post_init__(self) -> None:
        require_number("air.blockage.loss_db", self.loss_db, 0, 200)
        require_number("air.blockage.share", self.share, 0, 0.999)
        require_number("air.blockage.duration_ms", self.duration_ms, 1e-6, 1e12)

    def check(self, source: DropSource) -> None:
        if max(self._chances(source)) > 1:
            raise InputError(
                f"with air.blockage.duration_ms={self.duration_ms:g}, a blockage or the time "
                "between two would last less than one slot"
            )

    def before_hearing(self, drops: Drops, memory: AirMemory) -> Drops:
        luck = memory.uniform(memory.source.system.users)
        ends, begins = self._chances(memory.source)
        if "blocked" in memory:
            memory["blocked"] = torch.where(memory["blocked"], luck >= ends, luck < begins)
        else:
            memory["blocked"] = luck < self.share
        return drops.attenuated(self.loss_db * memory["blocked"].to(luck))

    def _chances(self, source: DropSource) -> tuple[float, float]:
        """That a blockage ends in a slot, and that one begins."""
        ends = source.system.slot_us / (1e3 * self.duration_ms)
        return ends, ends * self.share / (1 - self.share)
