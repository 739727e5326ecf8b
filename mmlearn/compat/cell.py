"""What programs for the first releases expect of a scenario and of a cell's queues."""

from collections.abc import Callable
from typing import Any, Self

from torch import Tensor

from mmlearn.cell.metrics.packets import WITH_A_BUDGET, WITHOUT_A_BUDGET, OfQueues
from mmlearn.cell.queues import Queues


class CallableSlots(int):
    """Before a scenario could be given a number of slots, `slots` was the method `draw_slots`.

    So a scenario that is given none answers with this number, which can also be called.
    """

    _draw_slots: Callable[..., Any]

    def __new__(cls, slots: int, draw_slots: Callable[..., Any]) -> Self:
        number = super().__new__(cls, slots)
        number._draw_slots = draw_slots
        return number

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self._draw_slots(*arguments, **keywords)

    def __reduce__(self) -> tuple[type, tuple[int]]:
        return int, (int(self),)


class QueuesWithFigures(Queues):
    """Before there were metrics, the queues gave their own figures, each [copies, drops]."""

    def figures(self) -> dict[str, Tensor]:
        return {metric.name: metric.of(self).T for metric in self._metrics()}

    def objective(self) -> dict[str, Tensor]:
        first = self._metrics()[0]
        return {first.name: first.of(self).T}

    def _metrics(self) -> tuple[OfQueues, ...]:
        return WITH_A_BUDGET if self._any_budget else WITHOUT_A_BUDGET
