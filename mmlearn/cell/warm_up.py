"""How long a warm-up is: the slots that a drop plays so that the counted ones are typical."""

from typing import Any

from mmlearn.core.errors import InputError, require_integer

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
