"""The report command: redraw one run, or merge several."""

import argparse
import os
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from mmlearn.cli.app import user_errors
from mmlearn.cli.keys import construct
from mmlearn.core.errors import InputError
from mmlearn.report.figures import quantities_in, require_quantities, wanted
from mmlearn.report.merging import aligned, merge
from mmlearn.report.plots import ALL_KINDS, FROM_ARRAYS, PlotSettings, draw
from mmlearn.report.results import read_results, write_results, write_tex
from mmlearn.report.selection import selected
from mmlearn.report.table import footer, format_table
from mmlearn.report.trainings import ranking, trainings_under
from mmlearn.runs.folder import read_record


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="mmlearn-report",
        description="Print the table and redraw the figure of one run from its result file, or "
        "merge several runs, such as the jobs of a --multirun, into one table and figure. Given "
        "folders that hold only trainings, rank those.",
    )
    parser.add_argument("paths", nargs="+", type=Path, help="result files, or folders to search")
    parser.add_argument(
        "--output", type=Path, help="by default the run's folder, or its merged/ or selected/"
    )
    parser.add_argument("--x", help="the key to draw merged runs against")
    parser.add_argument("--kind", help=f"one of {', '.join(ALL_KINDS)}")
    parser.add_argument(
        "--figures", nargs="+", help="a subplot and a LaTeX column each, such as sum_rate"
    )
    parser.add_argument("--only", nargs="+", default=[], help="the schedulers to show")
    parser.add_argument(
        "--rename", nargs="+", action="extend", default=[], metavar="OLD=NEW", help="new names"
    )
    parser.add_argument("--column", action="store_true", help="draw for one IEEE column")
    options = parser.parse_args(arguments)
    with user_errors():
        trainings = trainings_under(options.paths)
        if trainings and not any(any(path.rglob("results.json")) for path in options.paths):
            return print(ranking(trainings))
        documents = _find(options.paths)
        folder, document = next(iter(documents.items()))
        plot = document["config"]["plot"]
        if options.kind:
            plot = plot | {"kind": options.kind, "name": options.kind}
        if options.figures:
            plot = plot | {"figures": options.figures, "name": "_".join(options.figures)}
        settings = construct("plot", PlotSettings, plot)
        if options.column and settings.kind in FROM_ARRAYS:
            raise InputError(f"--column: a {settings.kind} is too wide for one column")
        merging, selecting = len(documents) > 1, bool(options.only or options.rename)
        rows = [{"run": folder} | row for row in document["results"]]
        if merging:
            rows = merge(aligned(documents), options.x)
        if selecting:
            rows = selected(rows, options.only, _new_names(options.rename))
        require_quantities(settings.figures, quantities_in(rows))
        inner = "selected" if selecting else "merged" if merging else ""
        output = options.output or Path(os.path.commonpath(list(documents)), inner)
        if merging or selecting:
            if _holds_a_run(output):
                raise InputError(f"--output {output} holds a run's own results")
            runs = {name: run["config"] for name, run in documents.items()}
            complete = all(run["complete"] for run in documents.values())
            write_results(output, {"plot": plot}, rows, complete=complete, runs=runs)
        if output.resolve() == Path(folder) or not _holds_a_run(output):
            write_tex(output, rows, settings.figures, only=bool(options.figures))
        if merging:
            for name in _differing_inputs(documents):
                print(f"Warning: {name} was not the same in all of these runs.")
            print(f"Merged {len(documents)} runs into {output / 'results.csv'}")
        for name, run in documents.items():
            if not run["complete"]:
                print(f"{name} is unfinished; these are its saved points.")
        print(format_table(rows, settings.figures))
        print(footer(rows))
        if options.column and not options.figures and settings.kind != "tradeoff":
            settings = replace(settings, figures=wanted(rows, settings.figures)[:1])
        print(f"Plot: {draw(rows, settings, output, options.column)}")


def _new_names(pairs: Sequence[str]) -> dict[str, str]:
    names = {old: new for old, _, new in (pair.partition("=") for pair in pairs)}
    if not all(new.strip() for new in names.values()):
        raise InputError("--rename takes pairs such as mine=Proposed")
    return names


def _holds_a_run(folder: Path) -> bool:
    """What this command wrote itself lists the `runs` that it came from."""
    if (folder / "results.json").exists():
        return "runs" not in read_results(folder)
    return (folder / "config.yaml").exists()


def _differing_inputs(folders: Iterable[str]) -> list[str]:
    """Runs with the same settings may still have had other data, weights or code."""
    digests = defaultdict(set)
    for folder in folders:
        record = read_record(Path(folder))
        for name, digest in record.get("inputs", {}).items():
            digests[name].add(digest)
        if record:
            digests["the code of mmlearn"].add(record.get("package"))
    # What settings resolve to differs wherever the settings do.
    kinds = ("the code", "the shipped", "scheduler.", "networks.", "channel.")
    return [name for name, found in digests.items() if len(found) > 1 and name.startswith(kinds)]


def _find(paths: Sequence[Path]) -> dict[str, dict[str, Any]]:
    documents: dict[str, dict[str, Any]] = {}
    for path in paths:
        if path.is_dir() and not (path / "results.json").exists():
            files = sorted(path.rglob("results.json"), key=lambda file: (len(str(file)), file))
            found = {file: read_results(file) for file in files}
            found = {file: run for file, run in found.items() if "runs" not in run}
            if not found:
                raise InputError(f"there is no results.json under {path}")
            for job in sorted(path.glob("*/config.yaml")):
                if not job.with_name("results.json").exists():
                    print(f"{job.parent} has no results yet, and is left out.")
        else:
            found = {path / "results.json" if path.is_dir() else path: read_results(path)}
        documents |= {str(file.resolve().parent): run for file, run in found.items()}
    return documents
