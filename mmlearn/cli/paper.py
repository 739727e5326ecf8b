"""The paper command: every figure, then the table of claims."""

import argparse
import io
import multiprocessing
import os
import re
import signal
import threading
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

from tqdm import tqdm

from mmlearn.cli import evaluate
from mmlearn.cli.app import user_errors
from mmlearn.cli.launch import job_of
from mmlearn.core.errors import InputError, require_integer
from mmlearn.core.storage import write_text
from mmlearn.evaluation.progress import progress_bar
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
    parser.add_argument(
        "--jobs",
        type=int,
        default=min(4, os.cpu_count() or 1),
        help="figures made at once (default: %(default)s)",
    )
    options = parser.parse_intermixed_args(arguments)
    options.output = options.output.expanduser()
    runs = [
        [f"experiment={figure}", *options.overrides, f"output_dir={options.output / figure}"]
        for figure in FIGURES
    ]
    with user_errors(), signals.raising():
        require_integer("--jobs", options.jobs)
        # An override may suit some figures only, and must not end the run halfway.
        for run in runs:
            evaluate.prepare(job_of("evaluate", run))
        evaluate_all(runs, options.jobs)
        table = claims_table(judge(options.output))
        write_text(options.output / "claims.md", table)
    print(f"{table}\nClaims: {options.output / 'claims.md'}")


def evaluate_all(runs: Sequence[Sequence[str]], jobs: int) -> None:
    """Evaluate each list of arguments in a process, and print its table when it ends."""
    others = set(multiprocessing.active_children())
    with ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), _start_worker) as pool:
        try:
            figures = as_completed([pool.submit(_printed_by, run) for run in runs])
            for figure in progress_bar(figures, "figures", len(runs), unit="figure", leave=False):
                tqdm.write(figure.result())
        except BrokenProcessPool:
            raise InputError(
                "a figure's process was killed, perhaps for its memory: resume with fewer --jobs"
            ) from None
        except BaseException:
            # Finished points are saved, so nothing is worth waiting for.
            for worker in set(multiprocessing.active_children()) - others:
                worker.kill()
            raise


def _start_worker() -> None:
    # Only the first process answers these, and it then ends the others.
    for name in ("SIGINT", "SIGUSR1"):
        if hasattr(signal, name):
            signal.signal(signal.Signals[name], signal.SIG_IGN)
    # The lock that tqdm makes by default is a named semaphore, which an ended worker would leak.
    tqdm.set_lock(threading.RLock())


def _printed_by(arguments: Sequence[str]) -> str:
    printed, errors = io.StringIO(), io.StringIO()
    try:
        with redirect_stdout(printed), redirect_stderr(errors):
            evaluate.main(arguments)
    except SystemExit as stop:
        if stop.code != 2:
            raise signals.Interrupted(signal.SIGTERM) from None
        # What comes before the message is progress.
        raise InputError(errors.getvalue().rpartition("error: ")[2].strip()) from None
    return printed.getvalue() + "".join(re.findall(r"Warning: .*\n", errors.getvalue()))


if __name__ == "__main__":
    main()
