"""Running a list of operating points into a folder, saving each as it finishes."""

from collections.abc import Generator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import torch

from mmlearn import theory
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

CLOSED_FORMS = {
    "proposition1": theory.aligned_rate,
    "proposition2": theory.leakage_rate,
    "unquantised": theory.unquantised_rate,
}


@dataclass(frozen=True)
class Point:
    """setting: the swept key and its value here. closed_forms: names in CLOSED_FORMS to add."""

    plan: ComparisonPlan
    variant: str | None
    setting: Mapping[str, float]
    closed_forms: Sequence[str]

    def __str__(self) -> str:
        parts = [f"{key}={format_value(value)}" for key, value in self.setting.items()]
        return " ".join([self.variant, *parts] if self.variant else parts)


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
            all_notes = chain(notes, *found, {UNDER_LOAD} & set(saved_notes))
            write_results(
                folder,
                config,
                list(chain(*rows)),
                complete=all(rows),
                notes=list(dict.fromkeys(all_notes)),
            )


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
