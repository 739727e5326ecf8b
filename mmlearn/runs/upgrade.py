"""Going on with a sweep that other code of this package began, so that no curve joins two versions.

No digest can tell whether an upgrade changed a result. So the last saved point of each variant is
run again in full. If all its means are as they were, the saved points are kept. Otherwise they
are all set aside, to be run again. A change that shows only at other points goes unseen.
"""

import shutil
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

import numpy as np

from mmlearn.evaluation.statistics import Row
from mmlearn.runs.sweep import Point, comparisons

# Another processor rounds otherwise, by far less than this.
_TOLERANCE = 1e-4


def carry_over(
    points: Sequence[Point], rows: Sequence[Row], folder: Path, workers: int | str
) -> str:
    """Keep the saved `rows` or set them aside, and return a note that says which."""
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
                    f"are run again, and the earlier files are in {_set_aside(folder)}."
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
    for key in (key for key in old.keys() & new.keys() if key.startswith("mean_")):
        # A result file has infinity as text, which NumPy reads.
        then, now = (np.array(row[key], float) for row in (old, new))
        if then.shape != now.shape or not np.allclose(then, now, _TOLERANCE, 1e-6, equal_nan=True):
            return False
    return True


def _set_aside(folder: Path) -> Path:
    """Copy the results to a new subfolder. Without results.json, no point counts as done."""
    kept = folder / "replaced" / str(len(list(folder.glob("replaced/*"))))
    shutil.copytree(folder, kept, ignore=shutil.ignore_patterns("replaced", ".lock"))
    for file in (folder / "results.json", *folder.glob("results.*"), *folder.glob("points/*")):
        file.unlink(missing_ok=True)
    return kept
