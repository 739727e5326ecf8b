"""The air: all that happens to a signal between the channel model and the ADCs."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mmlearn.cell.parts import SlotPart
from mmlearn.core.drops import Drops
from mmlearn.core.sending import Sending
from mmlearn.data.channels import Stream
from mmlearn.data.source import DropSource


class AirMemory(dict[Any, Any]):
    """A dict for a part's own state on some drops, which also draws its random numbers.

    source, numbers, split: which drops these are.
    drop_count: the length of the axis of the drops, which holds every cell of every copy.
    drawn: in `before_hearing`, the slot's true drops as they were before any part of the air.
    """

    drawn: Drops

    def __init__(
        self, source: DropSource, numbers: Sequence[int], split: str, stream: int, copies: int = 1
    ) -> None:
        self.source, self.numbers, self.split, self._copies = source, numbers, split, copies
        keys = source.drop_keys(numbers, split)
        self.drop_count = copies * len(keys)
        self._generators = [key.generator(Stream.AIR, stream) for key in keys]

    def uniform(self, *shape: int) -> Tensor:
        """[drops, *shape] new numbers in [0, 1).

        They depend on the drop and on how many were drawn before, never on the batch. So draw as
        many in a slot whatever was decided, and every scheduler meets the same.
        """
        values = torch.from_numpy(np.stack([rng.random(shape) for rng in self._generators]))
        values = values.to(self.source.device, self.source.dtype)
        # Rounding to single precision must not reach 1.
        return torch.cat([values.clamp_max(1 - 2**-24)] * self._copies)


@dataclass(frozen=True)
class Air(SlotPart):
    """A part of the air. A subclass writes any of `before_hearing`, `sent` and `expected`.

    `before_hearing` has one memory, which all schedulers share as they share the channels. The
    other two have another, with the drops of each scheduler, one scheduler after another.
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
