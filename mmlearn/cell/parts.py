"""What the parts of a slot have in common: each can add metrics and fields."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from mmlearn.core.fields import Field
from mmlearn.core.system import System

if TYPE_CHECKING:
    from mmlearn.cell.metrics.base import Metric


class SlotPart:
    """The base of a scoring, a link, a kind of traffic and a metric."""

    def declared_metrics(self) -> Sequence["Metric"]:
        """The metrics that every scenario with this part reports."""
        return ()

    def offered_fields(self, memory: dict[Any, Any], system: System) -> Mapping[Field | str, Any]:
        """Fields of its own for schedulers and networks to read by name. Asked before each slot.

        A key is a name or a `Field`. A value is [drops, K], or anything that broadcasts to that,
        such as the 0 that `memory.get` gives before slot 0. One that is not `per_user` is [drops].
        memory: that of a link or a metric. The other parts have none, and get an empty one.
        """
        return {}
