"""Running a list of operating points into a folder, saving each as it finishes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mmlearn import theory
from mmlearn.evaluation.comparison import ComparisonPlan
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
    points: Sequence[Point], folder: Path, config: Mapping[str, Any], notes: Sequence[str]
) -> None:
    """Run the points that the folder's results.json lacks."""
    rows = saved_rows(folder)
    if rows:
        # A spreadsheet may have held the table open when the last point was saved.
        write_tables(folder, config, rows)
        # What a saved point warned of while it ran still holds.
        found = [note for note in read_results(folder)["notes"] if note.startswith("At ")]
        notes = list(dict.fromkeys([*notes, *found]))
    for index, point in enumerate(points):
        arrays = "drops.npz" if len(points) == 1 else f"points/{index:03d}.npz"
        if any(row["arrays"] == arrays for row in rows):
            continue
        system = point.plan.scenario.source.system
        closed_forms = {name: CLOSED_FORMS[name](system) for name in point.closed_forms}
        comparison = point.plan.run(f"{index + 1}/{len(points)} {point}".strip())
        write_arrays(folder / arrays, comparison.arrays)
        if config["write_mat"]:
            write_mat((folder / arrays).with_suffix(".mat"), comparison.arrays)
        where = {"variant": point.variant, "point": dict(point.setting)}
        rows += [
            where | row | {"theory": closed_forms, "arrays": arrays} for row in comparison.rows
        ]
        where_found = f"At {point}: " if str(point) else ""
        found = [where_found + note for note in comparison.notes if note not in point.plan.notes]
        notes = [*notes, *found]
        write_results(folder, config, rows, complete=index + 1 == len(points), notes=notes)
