"""The paper command: every figure, then the table of claims."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from mmlearn.cli import evaluate
from mmlearn.cli.app import user_errors
from mmlearn.cli.launch import job_of
from mmlearn.core.storage import write_text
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
    parser.add_argument("--jobs", type=int, help="the same as workers=N")
    options = parser.parse_intermixed_args(arguments)
    options.output = options.output.expanduser()
    overrides = options.overrides + ([] if options.jobs is None else [f"workers={options.jobs}"])
    runs = [
        [f"experiment={figure}", *overrides, f"output_dir={options.output / figure}"]
        for figure in FIGURES
    ]
    with user_errors(), signals.raising():
        # An override may suit some figures only, and must not end the run halfway.
        for run in runs:
            evaluate.prepare(job_of("evaluate", run))
        for run in runs:
            evaluate.main(run)
        table = claims_table(judge(options.output))
        write_text(options.output / "claims.md", table)
    print(f"{table}\nClaims: {options.output / 'claims.md'}")


if __name__ == "__main__":
    main()
