"""The air: all that happens to a signal between the channel model and the ADCs."""

from dataclasses import dataclass

from mmlearn.cell.air.memory import AirMemory
from mmlearn.cell.parts import SlotPart
from mmlearn.channels.source import DropSource
from mmlearn.core.drops import Drops
from mmlearn.core.sending import Sending

__all__ = ["Air", "AirMemory"]


@dataclass(frozen=True)
class Air(SlotPart):
    """A part of the air. A subclass writes any of `before_hearing`, `sent` and `expected`.

    A part has one memory. All schedulers share what `before_hearing` notes there, as they share the
    channels. The other methods see the drops of each scheduler, one scheduler after another, and so
    find those notes repeated along the axis of the drops. No decision can change the channels, so
    they may read the keys that `before_hearing` uses, and may not set them.
    """

    def check(self, source: DropSource) -> None:
        """Refuse a source that this part does not fit."""

    def before_hearing(self, drops: Drops, memory: AirMemory) -> Drops:
        """The true drops of a slot, changed before anyone hears them, as by `drops.attenuated`.

        Under a CSI that tracks, the first slots come before slot 0.
        """
        return drops

    def sent(self, sending: Sending, memory: AirMemory) -> Sending:
        """The true sending after the decision, which gives the rates and the hearings."""
        return sending

    def expected(self, sending: Sending, memory: AirMemory) -> Sending:
        """The known sending, which gives a link that adapts its expected rates.

        It is asked before `sent`. A change that the base station knows of belongs in both.
        """
        return sending
