"""The paper command: every figure, then the table of claims."""

import argparse
import io
import math
import re
from collections.abc import Sequence
from contextlib import redirect_stderr, redirect_stdout
from functools import partial
from pathlib import Path

from tqdm import tqdm

from mmlearn.cli import evaluate
from mmlearn.cli.app import user_errors
from mmlearn.cli.build import Builder
from mmlearn.cli.job import Job as Run
from mmlearn.cli.launch import job_of
from mmlearn.core.errors import InputError, require_integer
from mmlearn.core.storage import write_text
from mmlearn.evaluation.sharing import worker_count
from mmlearn.evaluation.workers import Advance, Job, Task, Workers
from mmlearn.report.claims import FIGURES, claims_table, judge
from mmlearn.runs import signals


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="mmlearn-paper",
        description="Regenerate the paper's figures, and judge its claims from their numbers. "
        "Run it again to resume.",
    )
    parser.add_argument("overrides", nargs="*", help="for every figure, such as drops=1000")
    parser.add_argument(
        "--output", type=Path, default=Path("outputs/paper"), help="default: %(default)s"
    )
    parser.add_argument("--jobs", type=int, help="figures made at once; the same as workers=N")
    options = parser.parse_intermixed_args(arguments)
    options.output = options.output.expanduser()
    runs = [
        [f"experiment={figure}", *options.overrides, f"output_dir={options.output / figure}"]
        for figure in FIGURES
    ]
    with user_errors(), signals.raising():
        # An override may suit some figures only, and must not end the run halfway.
        jobs = [job_of("evaluate", run) for run in runs]
        for job in jobs:
            evaluate.prepare(job)
        evaluate_all(runs, _figures_at_once(jobs[0], options.jobs))
        table = claims_table(judge(options.output))
        write_text(options.output / "claims.md", table)
    print(f"{table}\nClaims: {options.output / 'claims.md'}")


def _figures_at_once(job: Run, given: int | None) -> int:
    if given is not None:
        require_integer("--jobs", given)
        return given
    workers = evaluate.workers_of(job)
    return worker_count(workers, [Builder().scenario(job)], math.inf, job.config["threads"])


def evaluate_all(runs: Sequence[Sequence[str]], jobs: int) -> None:
    """Evaluate each list of arguments, `jobs` at a time, and print its table when it ends."""
    if jobs == 1:
        for run in runs:
            evaluate.main([*run, "workers=1"])
        return
    figures = {place: _figure(run) for place, run in enumerate(runs)}
    with Workers(jobs) as pool:
        for _, printed in pool.finish(figures, "figures", len(runs), len(runs), unit="figure"):
            tqdm.write(printed)


def _figure(run: Sequence[str]) -> Job[str]:
    """The figures share the cores, so each has one process."""
    (printed,) = yield [Task(partial(_printed_by, [*run, "workers=1"]), size=1)]
    return printed


def _printed_by(arguments: Sequence[str], advance: Advance) -> str:
    printed, errors = io.StringIO(), io.StringIO()
    try:
        with redirect_stdout(printed), redirect_stderr(errors):
            evaluate.main(arguments)
    except SystemExit as stop:
        if stop.code != 2:
            raise
        # What comes before the message is progress.
        raise InputError(errors.getvalue().rpartition("error: ")[2].strip()) from None
    return printed.getvalue() + "".join(re.findall(r"Warning: .*\n", errors.getvalue()))


if __name__ == "__main__":
    main()
