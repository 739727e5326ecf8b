"""A comparison from Python."""

import warnings
from collections.abc import Mapping

from mmlearn.cell.scenario import Scenario
from mmlearn.errors import InputWarning
from mmlearn.evaluation.comparison import ComparisonPlan, Results
from mmlearn.report.table import format_table
from mmlearn.scheduler import Scheduler


class Comparison(Results):
    """rows: one for each scheduler, as in results.json. arrays: per-drop data, as in drops.npz.

    left_out: the schedulers that could not run, with the reason. notes: all that a reader should
    know beside the numbers, warnings included. `str()` gives the notes and the table.
    """

    def __str__(self) -> str:
        return "\n".join([*self.notes, format_table(self.rows)])


def compare(
    schedulers: Mapping[str, Scheduler],
    scenario: Scenario | None = None,
    *,
    drops: int | None = None,
    tuning_drops: int | None = None,
    reference: str = "greedy",
    progress: bool = False,
    backend: str = "auto",
    timed_drops: int = 0,
) -> Comparison:
    """Tune what is left open, then run every scheduler on the same test drops.

    scenario: the paper's point by default. drops: 1,000 by default, or all of a file's.
    reference: the name of the scheduler that paired differences are taken from.
    backend: `torch` or `compiled` for every scheduler; `auto` leaves each its own.
    timed_drops: how many of the drops are also decided one at a time, for `ms_alone`.

    Doubtful input runs, with an `InputWarning`.
    """
    plan = ComparisonPlan(
        schedulers, scenario or Scenario(), drops, tuning_drops, reference, backend, timed_drops
    )
    for warning in plan.warnings:
        warnings.warn(warning, InputWarning, stacklevel=2)
    return Comparison(**vars(plan.run("comparing" if progress else None)))
