"""The drawn channels of a cell, one slot after another."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import dropwhile
from typing import Any, Self

from mmlearn.cell.scenario import Scenario
from mmlearn.core.drops import Drops
from mmlearn.core.parts import departs_from

# As `Scenario.draw_slots`.
Draw = Callable[[Scenario, Sequence[int], str], Iterable[tuple[Drops, Drops | None]]]


def own_draw(
    scenario: Scenario, numbers: Sequence[int], split: str
) -> Iterable[tuple[Drops, Drops | None]]:
    """The usual `Draw`: the scenario's own, which a subclass may have changed."""
    return scenario.draw_slots(numbers, split)


class DrawnSlot:
    """The true drops of one slot, and what all schedulers know of them unless the CSI tracks.

    No decision changes a channel. So the copies of a running cell share this object, and each
    later slot is drawn once for all of them. A pickled one is drawn again where it is loaded.
    """

    def __init__(self, rest: Iterator[tuple[Drops, Drops | None]], origin: tuple[Any, ...]) -> None:
        self.truth, self.shared = next(rest)
        self._rest, self._origin = rest, origin
        self._next: Self | None = None

    def following(self) -> Self:
        if self._next is None:
            self._next = type(self)(self._rest, self._origin)
        return self._next

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return first_slot, (*self._origin, self.truth.slot)


def first_slot(
    draw: Draw, scenario: Scenario, numbers: Sequence[int], split: str, start: int | None = None
) -> DrawnSlot:
    """Slot `start` of these drops, or the earliest that the scenario's CSI looks at."""
    if start is None:
        slots = iter(draw(scenario, numbers, split))
    elif draw is own_draw and not departs_from(scenario, Scenario, "draw_slots"):
        slots = scenario.draw_slots(numbers, split, start)
    else:
        slots = dropwhile(lambda drawn: drawn[0].slot < start, draw(scenario, numbers, split))
    return DrawnSlot(slots, (draw, scenario, numbers, split))
