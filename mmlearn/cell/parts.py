"""What the parts of a slot have in common: metrics, fields and a warm-up of their own."""

from collections.abc import Mapping, Sequence
from typing import Any

from mmlearn.core.fields import Field
from mmlearn.core.system import System


class SlotPart:
    """The base of a part of the air, a scoring, a link, a kind of traffic and a metric."""

    def declared_metrics(self) -> Sequence[Any]:
        """The `Metric`s that every scenario with this part reports."""
        return ()

    def warm_up_slots(self, system: System) -> int:
        """How many slots its state needs to forget how a drop began.

        A drop plays the longest warm-up that any part asks for, before the slots that count.
        """
        return 0

    def offered_fields(self, memory: dict[Any, Any], system: System) -> Mapping[Field | str, Any]:
        """Fields of its own for schedulers and networks to read by name. Asked before each slot.

        A key is a name or a `Field`. A value is [drops, K], or anything that broadcasts to that,
        such as the 0 that `memory.get` gives before slot 0. One that is not `per_user` is
        [drops, ...].
        memory: that of a link, a metric or a part of the air. Other parts get an empty one.
        """
        return {}
