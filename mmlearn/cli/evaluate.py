"""The evaluation command."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from hydra.core.hydra_config import HydraConfig

from mmlearn.cell.scenario import Scenario
from mmlearn.cli.app import Config
from mmlearn.cli.arguments import parse
from mmlearn.cli.build import Builder, spread_note
from mmlearn.cli.job import Job
from mmlearn.cli.keys import UnknownKeyError, construct
from mmlearn.cli.launch import launch
from mmlearn.core.errors import InputError, require_choice, require_number, suggestion
from mmlearn.evaluation.plan import ComparisonPlan
from mmlearn.evaluation.sharing import check_workers
from mmlearn.report.figures import quantities, require_quantities
from mmlearn.report.first_drop import NO_LAYOUT
from mmlearn.report.plots import PlotSettings, draw
from mmlearn.report.results import leaves, read_results
from mmlearn.report.table import footer, format_table
from mmlearn.runs import folder as folders
from mmlearn.runs.inputs import Inputs
from mmlearn.runs.sweep import CLOSED_FORMS, Point, carry_over, run_points, saved_rows, trial

_RESUMED = "Resumed: "
# These are read once, so no variant or point of a sweep can have its own.
_OF_THE_WHOLE_RUN = (*folders.INCIDENTAL, "write_mat", "variants", "plot")


def prepare(job: Job) -> Callable[[], None]:
    """Every point is built and checked before the first one runs."""
    plot = construct("plot", PlotSettings, job.config["plot"])
    builder = Builder()
    workers_of(job)
    points = list(_points(job, builder))
    if plot.kind in ("timeline", "goodput_cdf") and points[-1].plan.scenario.slots == 1:
        raise InputError(f"plot.kind={plot.kind} needs a run of several slots")
    if plot.kind == "map" and not _has_a_map(points[-1].plan.scenario):
        raise InputError(NO_LAYOUT)
    metrics = [name for point in points for name in point.plan.scenario.all_metrics]
    require_quantities(plot.figures, quantities(metrics))
    folders.check(job.folder, job.config, builder.inputs)
    return partial(_run, job, points, plot, builder.inputs)


def _run(job: Job, points: Sequence[Point], plot: PlotSettings, inputs: Inputs) -> None:
    folder, config = job.folder, job.config
    notes = [*(note for point in points for note in point.plan.notes), *_overruled(job)]

    def on_upgrade() -> bool:
        rows = saved_rows(folder)
        # The jobs of a multirun are one curve, so even a finished one has more to come.
        finished = len({row["arrays"] for row in rows}) == len(points) and not job.multirun
        if finished:
            notes.append("Other code of mmlearn finished this run, and these are its results.")
        elif rows:
            notes.append(_RESUMED + carry_over(points, rows, folder, workers_of(job)))
        return finished

    with folders.claim(folder, config, inputs, on_upgrade) as resumed:
        rows = saved_rows(folder)
        if resumed:
            done = len({row["arrays"] for row in rows})
            print(f"{folder} holds {done} of this run's {len(points)} points; those are kept.")
        if rows:
            notes += [note for note in read_results(folder)["notes"] if note.startswith(_RESUMED)]
        notes[:] = dict.fromkeys(notes)
        print(f"output_dir={folder}", *notes, sep="\n", flush=True)
        run_points(points, folder, config, notes, workers_of(job))
        rows = saved_rows(folder)
        print(format_table(rows, plot.figures))
        print(footer(rows))
        # The warnings among these have been shown as they came.
        for note in read_results(folder)["notes"]:
            if note not in notes and "Warning: " not in note:
                print(note)
        print(f"Table: {folder / 'results.csv'}, and results.tex beside it")
        print(f"Plot: {draw(rows, plot, folder)}")
        last = points[-1].plan.scenario
        over_time = last.slots != 1 and (last.has_queues or last.link.adapts)
        if over_time and "timeline" not in (plot.kind, plot.name):
            print(f"Timeline: {draw(rows, PlotSettings(kind='timeline'), folder)}")
        if _has_a_map(last) and "map" not in (plot.kind, plot.name):
            print(f"Map: {draw(rows, PlotSettings(kind='map'), folder)}")


def _has_a_map(scenario: Scenario) -> bool:
    return scenario.slots > 1 and scenario.source.channels.cells_in_a_layout > 1


def workers_of(job: Job) -> int | str:
    """The key `workers`. A launcher that runs jobs side by side has the cores already."""
    text = str(job.config["workers"])
    workers = int(text) if text.lstrip("-").isdigit() else text
    check_workers(workers)
    launcher = HydraConfig.get().launcher if job.multirun and HydraConfig.initialized() else None
    in_parallel = launcher is not None and not launcher._target_.endswith(".BasicLauncher")
    return 1 if workers == "auto" and in_parallel else workers


def _points(job: Job, builder: Builder) -> Iterator[Point]:
    for label, overrides in (job.config["variants"] or {None: []}).items():
        if not isinstance(overrides, list) or not all(isinstance(o, str) for o in overrides):
            raise InputError(f"variants.{label} must be a list of overrides, as text")
        for line in overrides:
            _require_of_a_point(f"variants.{label}", line)
        variant = job.changed(overrides)
        # A variant may choose a user's file, which config.yaml knows only by name.
        for group, name in variant.choices.items() - job.choices.items():
            if content := job.configs.users_file(group.partition("@")[0], name):
                builder.inputs.add(f"the file {group}/{name}.yaml", content)
        swept, values = construct("sweep", _sweep, variant.config["sweep"])
        for setting in _settings(swept, values, variant.config):
            for key, value in setting.items():
                _require_of_a_point("sweep.key", f"{key}={value}")
            point = replace(variant, swept={**variant.swept, **setting})
            config = point.config
            names = point.options("scheduler")
            own = builder.networks(point, taken=names)
            require_choice("reference", config["reference"], [*names, *own])
            theory = construct("plot", PlotSettings, config["plot"]).theory
            for name in theory:
                require_choice("plot.theory", name, CLOSED_FORMS)
            schedulers: dict[str, Any] = {**builder.chosen_schedulers(point), **own}
            plan = ComparisonPlan(
                schedulers,
                builder.scenario(point),
                config["drops"],
                config["tuning_drops"],
                config["reference"],
                backend=config["backend"],
                timed_drops=config["timed_drops"],
                trace=config["trace"],
            )
            plan.notes += spread_note(point)
            work = partial(trial, schedulers, plan.drops)
            builder.inputs.add_trial(f"variant {label}", work, plan.scenario)
            yield Point(plan, None if label is None else str(label), setting, theory)


def _require_of_a_point(source: str, line: str) -> None:
    """Refuse an override that one point cannot heed. source: the key that it comes from."""
    override = parse(line)
    key = override.key_or_group
    if override.is_sweep_override():
        raise InputError(f"{source}: {line} has several values, so give each its own variant")
    if key.partition(".")[0] in _OF_THE_WHOLE_RUN and key != "plot.theory":
        raise InputError(f"{source} cannot change {key}, which holds for the whole run")


def _overruled(job: Job) -> list[str]:
    """A note for each setting of the command line that the sweep or every variant replaces."""
    variants = [
        {parse(line).key_or_group for line in own} for own in job.config["variants"].values()
    ]
    setters = dict.fromkeys(set.intersection(*variants) if variants else (), "every variant")
    setters[job.config["sweep"].get("key")] = "the sweep"
    typed = {parse(line).key_or_group: line for line in job.overrides}
    return [
        f"{line} has no effect, since {setters[key]} sets {key}."
        for key, line in typed.items()
        if key in setters
    ]


def _sweep(
    key: str | None = None, values: Sequence[float] | None = None
) -> tuple[str | None, Sequence[float]]:
    """The keys under `sweep`."""
    if key is None and values:
        raise InputError("sweep.values is set, but sweep.key is not")
    if key is not None and not values:
        raise InputError("sweep.values must be a list such as [0,10,20]")
    for value in values or ():
        require_number("sweep.values", value)
    if values and len(set(values)) < len(values):
        raise InputError("sweep.values holds a value twice")
    return key, values or ()


def _settings(key: str | None, values: Sequence[float], config: Config) -> list[dict[str, float]]:
    if key is None:
        return [{}]
    numeric = [name for name, value in leaves(config) if isinstance(value, int | float | None)]
    if key not in numeric:
        same_ending = [name for name in numeric if name.endswith(f".{key}")]
        hint = suggestion(key, same_ending, 0) or suggestion(key, numeric, 0.8)
        message = f"sweep.key must be a numeric key such as system.snr_db, not {key!r}{hint}"
        raise InputError(message) if key in dict(leaves(config)) else UnknownKeyError(message, key)
    return [{key: value} for value in values]


def main(arguments: Sequence[str] | None = None) -> None:
    launch("evaluate", prepare, arguments)
