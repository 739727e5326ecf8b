"""The paper command: every figure, then the table of claims."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from mmlearn.cli import evaluate
from mmlearn.cli.app import user_errors
from mmlearn.evaluation.claims import claims_table, judge
from mmlearn.storage import write_text

_FIGURES = ("fig2a", "fig2b", "fig3a", "fig3b", "fig4a", "fig4b", "fig5", "candidates", "rate_cdf")


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="mmlearn-paper",
        description="Regenerate the paper's figures, and judge its claims from their numbers. "
        "Run it again to resume.",
    )
    parser.add_argument("overrides", nargs="*", help="for every figure, such as drops=1000")
    parser.add_argument("--output", type=Path, default=Path("outputs/paper"))
    options = parser.parse_args(arguments)
    for figure in _FIGURES:
        print(f"\n{figure}", flush=True)
        folder = options.output / figure
        evaluate.main([f"experiment={figure}", *options.overrides, f"output_dir={folder}"])
    with user_errors():
        table = claims_table(judge(options.output))
        write_text(options.output / "claims.md", table)
    print(f"\n{table}\nClaims: {options.output / 'claims.md'}")


if __name__ == "__main__":
    main()
