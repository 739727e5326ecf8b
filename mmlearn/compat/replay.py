"""Carrying a sweep across a change in this package's code.

No digest can tell whether an upgrade changed a result, so saved drops are run again and compared.
They are the first slots of 32 drops, from the last saved point of each variant. A change that shows
only in other drops or later slots goes unseen.

A folder of format 1 has no run.json and recorded no inputs, so there these drops are also what
reveals a changed file, checkpoint or scheduler of the user's. All the drops of a channel file are
then repeated, or the first half if each half was tuned on the other.
"""

import copy
import shutil
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

import numpy as np
import torch

from mmlearn.cell.loop import Cell
from mmlearn.cell.scenario import Scenario
from mmlearn.evaluation.entrant import Entrant
from mmlearn.evaluation.statistics import Row, end_keys
from mmlearn.report.results import read_results, write_arrays, write_mat, write_results
from mmlearn.runs.folder import changed
from mmlearn.runs.inputs import is_built_in
from mmlearn.runs.sweep import Point, saved_rows
from mmlearn.scheduling.scheduler import Scheduler

_DROPS = 32
_SLOTS = 4

SavedPoint = tuple[Point, list[Row]]


def carry_over(
    points: Sequence[Point], folder: Path, inputs_known: bool, more_to_come: bool
) -> str | None:
    """Make the saved points fit to be drawn with new ones, and say what that took.

    A built-in scheduler that now gives other rates is run again. If the folder has no record of
    its inputs, other rates from the user's file, scheduler or checkpoint are refused.
    """
    saved = _saved_points(points, saved_rows(folder))
    if not saved:
        return None
    stale: dict[str, None] = {}
    for point, rows in {point.variant: (point, rows) for point, rows in saved}.values():
        unknown_file = not inputs_known and point.plan.scenario.source.channels.fingerprint()
        same = _replay((point, rows), folder, every_drop=bool(unknown_file))
        differing = [name for name in same if not same[name]]
        if unknown_file and differing and not any(same.values()):
            raise changed(folder, ["the data in channel.path"])
        own = [name for name in differing if _is_users(point.plan.entrants[name].scheduler)]
        if own and not inputs_known:
            raise changed(folder, [f"the code or checkpoint of scheduler={name}" for name in own])
        stale |= dict.fromkeys(differing)
    begun = f"{len(saved)} of {len(points)} points were run by other code of mmlearn"
    if not stale:
        return f"{begun}. Drops of theirs were run again, and gave the same rates."
    begun += f", since when the rates of {', '.join(stale)} have changed"
    if len(saved) == len(points) and not more_to_come:
        return f"{begun}. These are the earlier rates."
    kept = _run_again(saved, stale, folder)
    return f"{begun}. Those were run again, and the earlier files are in {kept}."


def _is_users(scheduler: Scheduler) -> bool:
    checkpoint = getattr(scheduler, "checkpoint", None)
    own_weights = checkpoint and not Path(checkpoint).is_relative_to(Path(__file__).parents[1])
    return bool(own_weights) or not is_built_in(type(scheduler))


def _saved_points(points: Sequence[Point], rows: Sequence[Row]) -> list[SavedPoint]:
    pairs = [
        (point, [r for r in rows if (r["variant"], r["point"]) == (point.variant, point.setting)])
        for point in points
    ]
    return [(point, own) for point, own in pairs if own]


def _replay(saved: SavedPoint, folder: Path, every_drop: bool) -> dict[str, bool]:
    """Whether each scheduler, with the parameters that it was given, gets its saved rates again."""
    point, rows = saved
    scenario = point.plan.scenario
    fixed = {}
    for row in rows:
        # The first seed stands for the others.
        for name in point.plan.members.get(row["scheduler"], [])[:1]:
            entrant, used = point.plan.entrants[name], row["parameters"]
            # A setting that has been added since takes its first value.
            values = {n: _first(used.get(n, each[0])) for n, each in entrant.grid().items()}
            fixed[name] = entrant.at(values)
    if not fixed:
        return {}
    # A later fold has other parameters.
    first_fold = len(point.plan.folds[0].test)
    drops = first_fold if every_drop else min(first_fold, _DROPS)
    arrays = _first_slots(fixed, scenario, drops)
    part = np.s_[:drops, : _SLOTS if scenario.slots > 1 else None]
    same = {}
    with np.load(folder / rows[0]["arrays"]) as earlier:
        for name in fixed:
            keys = (f"{name}.users", f"{name}.rates")
            then = [earlier[key][part] for key in keys]
            same[name] = keys[0] in arrays and _agree(*then, *(arrays[key] for key in keys))
    return same


def _first_slots(
    entrants: Mapping[str, Entrant], scenario: Scenario, drops: int
) -> dict[str, np.ndarray]:
    """Users and rates as a run saves them, from cells that are stopped early.

    A shorter scenario would not do: it cuts a trace into other drops, and traffic may refuse it.
    """
    parts: dict[str, list[np.ndarray]] = {}
    size = scenario.source.batch_size
    for name, entrant in entrants.items():
        scheduler, settings = entrant.scheduler, [entrant.link_settings]
        for start in range(0, drops, size):
            cell = Cell(
                entrant.scenario, range(drops)[start : start + size], link_settings=settings
            )
            known, outcomes = cell.reset_all(), []
            for _ in range(min(scenario.slots, _SLOTS)):
                known, outcome = cell.step_all([scheduler.decide(known[0], cell.system)])
                outcomes.append(outcome)
            for field in ("users", "rates"):
                by_row = (-1, scenario.source.rows_in_a_drop, cell.system.scheduled)
                by_slot = [getattr(each, field).reshape(by_row) for each in outcomes]
                values = torch.stack(by_slot, 1)
                parts.setdefault(f"{name}.{field}", []).append(values.squeeze(1, 2).cpu().numpy())
    return {key: np.concatenate(values) for key, values in parts.items()}


def _run_again(saved: Sequence[SavedPoint], names: Collection[str], folder: Path) -> Path:
    """Replace what these schedulers did on the saved points. Returns where the old files went."""
    document = read_results(folder)
    kept = folder / "replaced" / str(len(list(folder.glob("replaced/*"))))
    (kept / "points").mkdir(parents=True)
    for name in ("results.json", *(rows[0]["arrays"] for _, rows in saved)):
        shutil.copyfile(folder / name, kept / name)
    for point, rows in saved:
        plan = copy.copy(point.plan)
        differing = [name for name, keys in plan.members.items() if keys[0] in names]
        # A figure that is paired with the reference, or with the best, changes in every row.
        paired = plan.reference in differing or "mean_shortfall" in rows[0]
        stale = {row["scheduler"] for row in rows if paired or row["scheduler"] in differing}
        if not stale & plan.members.keys():
            continue
        plan.members = {
            n: keys for n, keys in plan.members.items() if n in (*stale, plan.reference)
        }
        plan.entrants = {k: plan.entrants[k] for keys in plan.members.values() for k in keys}
        stale |= {key for name in stale for key in plan.members.get(name, ())}
        comparison = plan.run(f"{point} (again)".strip())
        path = folder / rows[0]["arrays"]
        with np.load(path) as earlier:
            arrays = {key: earlier[key] for key in earlier if key != "format"}
        arrays |= {k: v for k, v in comparison.arrays.items() if k.rpartition(".")[0] in stale}
        write_arrays(path, arrays)
        if document["config"]["write_mat"]:
            write_mat(path.with_suffix(".mat"), arrays)
        fresh = {row["scheduler"]: row for row in comparison.rows if row["scheduler"] in stale}
        for row in document["results"]:
            if row["arrays"] == rows[0]["arrays"] and (new := fresh.get(row["scheduler"])):
                # The ends of an interval come and go with the values.
                for key in [key for key in (*row, *new) if key.endswith(end_keys(""))]:
                    row.pop(key, None)
                    row.update({key: new[key]} if key in new else {})
                row.update({key: new[key] for key in row.keys() & new.keys()})
    extra = {key: document[key] for key in ("complete", "notes")}
    write_results(folder, document["config"], document["results"], **extra)
    return kept


def _first(value: object) -> object:
    """A parameter as results.json has it: a list with several folds, and infinity as text."""
    value = value[0] if isinstance(value, list) else value
    return float(str(value)) if value in ("inf", "-inf") else value


def _agree(
    old_users: np.ndarray, old_rates: np.ndarray, users: np.ndarray, rates: np.ndarray
) -> bool:
    if old_users.shape != users.shape:
        return False
    differs = ~np.isclose(old_rates.sum(-1), rates.sum(-1), rtol=2e-3, atol=1e-6)
    same_users = (old_users == users).all(-1)
    # Rounding can turn a near tie the other way, but seldom, and then the users differ too.
    ties = differs.size // 200 + (differs.size >= _DROPS)
    return not (differs & same_users).any() and differs.sum() <= ties
