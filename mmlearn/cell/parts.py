"""What the parts of a slot have in common: metrics, fields and a warm-up of their own.

A warm-up is the slots that a drop plays first, so that the counted ones are typical.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from mmlearn.core.errors import InputError, require_integer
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


# A memory that fades by 1 / e in some time has kept under 2% of its start after four such times.
LIFETIMES = 4
# No default should make a run wait for more than this.
_LONGEST = 100_000


def checked_warm_up(part: object, slots: Any) -> int:
    """What a part's or a scheduler's `warm_up_slots` gave, or an error that names that part."""
    name = type(part).__name__
    require_integer(f"{name}.warm_up_slots", slots, 0)
    if slots > _LONGEST:
        raise InputError(
            f"with these settings, {name} needs a warm-up of {slots:,} slots. Shorten its memory, "
            "or set settling_slots to say how many of the first slots should not count"
        )
    return int(slots)
