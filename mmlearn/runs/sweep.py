"""Running a list of operating points into a folder, saving each as it finishes."""

import copy
from collections.abc import Generator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import torch

from mmlearn import theory
from mmlearn.cell.scenario import Scenario
from mmlearn.core.probing import same_figure
from mmlearn.evaluation.plan import UNDER_LOAD, ComparisonPlan, run_plans
from mmlearn.evaluation.rows import Results
from mmlearn.evaluation.statistics import Row
from mmlearn.report.results import (
    read_results,
    write_arrays,
    write_mat,
    write_results,
    write_tables,
)
from mmlearn.report.table import format_value
from mmlearn.runs.folder import set_aside
from mmlearn.runs.inputs import own_code

CLOSED_FORMS = {
    "proposition1": theory.aligned_rate,
    "proposition2": theory.leakage_rate,
    "unquantised": theory.unquantised_rate,
}
# The size of a trial. Picks move only where a change tips a choice, so one slot needs more drops.
_TRIAL_DROPS, _TRIAL_DROPS_OVER_TIME = 16, 2


@dataclass(frozen=True)
class Point:
    """setting: the swept key and its value here. closed_forms: names in CLOSED_FORMS to add."""

    plan: ComparisonPlan
    variant: str | None
    setting: Mapping[str, float]
    closed_forms: Sequence[str]

    def __str__(self) -> str:
        parts = [f"{key}={format_value(value)}" for key, value in self.setting.items()]
        return " ".join([self.variant.removesuffix(" / "), *parts] if self.variant else parts)


def saved_rows(folder: Path) -> list[Row]:
    return read_results(folder)["results"] if (folder / "results.json").exists() else []


def run_points(
    points: Sequence[Point],
    folder: Path,
    config: Mapping[str, Any],
    notes: Sequence[str],
    workers: int | str = 1,
) -> None:
    """Run the points that the folder's results.json lacks, and save each as it ends."""
    saved = saved_rows(folder)
    if saved:
        # A spreadsheet may have held the table open when the last point was saved.
        write_tables(folder, config, saved)
    saved_notes = read_results(folder)["notes"] if saved else []
    names = [f"points/{index:03d}.npz" for index in range(len(points))]
    names = ["drops.npz"] if len(points) == 1 else names
    # Points may end in any order, so their rows and notes are kept apart.
    rows = [[row for row in saved if row["arrays"] == name] for name in names]
    found = [[note for note in saved_notes if note.startswith(f"At {p}: ")] for p in points]
    missing = {index: point for index, point in enumerate(points) if not rows[index]}
    closed_forms = {index: _closed_forms(point) for index, point in missing.items()}

    with closing(comparisons(missing, len(points), workers)) as finished:
        for index, comparison in finished:
            point, arrays = points[index], names[index]
            write_arrays(folder / arrays, comparison.arrays)
            if config["write_mat"]:
                write_mat((folder / arrays).with_suffix(".mat"), comparison.arrays)
            where = {"variant": point.variant, "point": dict(point.setting)}
            more = {"theory": closed_forms[index], "arrays": arrays}
            rows[index] = [where | row | more for row in comparison.rows]
            at = f"At {point}: " if str(point) else ""
            own = [note for note in comparison.notes if note not in point.plan.notes]
            found[index] = [note if note == UNDER_LOAD else at + note for note in own]
            all_notes = chain(notes, _said_once(points, found), {UNDER_LOAD} & set(saved_notes))
            write_results(
                folder,
                config,
                list(chain(*rows)),
                complete=all(rows),
                notes=list(dict.fromkeys(all_notes)),
            )


def _said_once(points: Sequence[Point], found: Sequence[list[str]]) -> list[str]:
    """The notes of each point. One that every point has goes without "At ...: "."""
    bare = [
        [n.removeprefix(f"At {p}: ") for n in own] for p, own in zip(points, found, strict=True)
    ]
    common = [note for note in bare[0] if len(points) > 1 and all(note in own for own in bare)]
    pairs = zip(chain(*found), chain(*bare), strict=True)
    return [*common, *(note for note, text in pairs if text not in common)]


def _closed_forms(point: Point) -> dict[str, float]:
    system = point.plan.scenario.source.system
    return {name: CLOSED_FORMS[name](system) for name in point.closed_forms}


def comparisons(
    points: Mapping[int, Point], total: int, workers: int | str
) -> Generator[tuple[int, Results], None, None]:
    """Each point's index and results, in the order in which they end."""
    plans = {index: point.plan for index, point in points.items()}
    labels = {index: f"{index + 1}/{total} {point}".strip() for index, point in points.items()}
    return run_plans(plans, workers, labels, torch.get_num_threads())


def trial(schedulers: Mapping[str, Any], drops: int, scenario: Scenario) -> dict[str, np.ndarray]:
    """A point in miniature, for `Inputs`. drops: how many the point has.

    It runs the user's own schedulers or, if the user's code is in other parts alone, all of them.
    """
    own = {name: scheduler for name, scheduler in schedulers.items() if own_code(scheduler)}
    drops = min(drops, _TRIAL_DROPS if scenario.slots == 1 else _TRIAL_DROPS_OVER_TIME)
    plan = ComparisonPlan(copy.deepcopy(own or dict(schedulers)), scenario, drops, tuning_drops=1)
    return plan.run().arrays


def carry_over(
    points: Sequence[Point], rows: Sequence[Row], folder: Path, workers: int | str
) -> str:
    """Keep the `rows` that other code of this package saved, or set them aside. Returns a note.

    No digest can tell whether an upgrade changed a result. So the last saved point of each variant
    is run again in full. If all its means are as they were, the saved points are kept. Otherwise
    they are all set aside, to be run again. A change that shows only at other points goes unseen.
    """
    saved: dict[int, list[Row]] = {}
    for index, point in enumerate(points):
        place = (point.variant, point.setting)
        if own := [row for row in rows if (row["variant"], row["point"]) == place]:
            saved[index] = own
    begun = f"{len(saved)} of {len(points)} points were run by other code of mmlearn"
    last_of_variant = {points[index].variant: index for index in saved}
    witnesses = {index: points[index] for index in last_of_variant.values()}
    with closing(comparisons(witnesses, len(points), workers)) as repeated:
        for index, comparison in repeated:
            if changed := _changed(saved[index], comparison.rows):
                return (
                    f"{begun}, since when the results of {', '.join(changed)} have changed. All "
                    f"are run again, and the earlier files are in {set_aside(folder)}."
                )
    return f"{begun}. The last of each variant was run again, and gave the same results."


def _changed(before: Sequence[Row], now: Sequence[Row]) -> list[str]:
    """The schedulers whose rows have other means, or have come or gone."""
    old, new = ({row["scheduler"]: row for row in rows} for rows in (before, now))
    return [
        name
        for name in old | new
        if name not in old or name not in new or not _same_means(old[name], new[name])
    ]


def _same_means(old: Row, new: Row) -> bool:
    means = {key for key in old.keys() & new.keys() if key.startswith("mean_")}
    # A mean over the drops and a pooled figure may meet at one point, but are not one curve.
    redefined = set(old.get("pooled", ())) ^ set(new.get("pooled", ()))
    if any(f"mean_{name}" in means for name in redefined):
        return False
    return all(same_figure(old[key], new[key]) for key in means)
