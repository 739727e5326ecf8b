"""A comparison from Python."""

import html
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from mmlearn.cell.scenario import Scenario
from mmlearn.core.errors import InputError, InputWarning, require_choice, suggestion
from mmlearn.evaluation.plan import ComparisonPlan, run_plans
from mmlearn.evaluation.rows import Results
from mmlearn.evaluation.seeds import Seeds
from mmlearn.evaluation.sharing import check_workers
from mmlearn.report.blocks import blocks_frame, import_pandas
from mmlearn.report.plots import PlotSettings, build_figure, build_map, draw
from mmlearn.report.results import flattened, read_results, write_arrays, write_results
from mmlearn.report.table import footer, format_table, html_table
from mmlearn.scheduling.scheduler import Scheduler

_PLOT = PlotSettings(figures=("sum_rate", "shortfall"))


class Comparison(Results):
    """rows: one for each scheduler, as in results.json. arrays: per-drop data, as in drops.npz.

    left_out: the schedulers that could not run, with the reason. notes: all that a reader should
    know beside the numbers, warnings included. `str()` gives the notes and the table.
    """

    def __str__(self) -> str:
        return "\n".join([*self.notes, format_table(self.rows)])

    def _repr_html_(self) -> str:
        notes = [f"<p>{html.escape(note)}</p>" for note in (footer(self.rows), *self.notes)]
        return "\n".join([html_table(self.rows), *notes])

    def to_frame(self) -> Any:
        """A pandas `DataFrame` with the columns of results.csv, and a line for each scheduler."""
        return import_pandas("to_frame").DataFrame(map(flattened, self.rows))

    def blocks(self) -> Any:
        """A pandas `DataFrame` with a line for each block that was sent. It needs `trace=True`.

        Its columns are `scheduler`, `drop`, `slot`, `subcarrier` and `user`; the true `sinr_db`;
        the index `mcs` in the link's table; whether the block `failed`; its `delivered_bits`; the
        user's `backlog_bits` before the slot; and whether the slot `counts` or is a settling slot.
        Then come the user's `transmit_power`, whether the block was `sent_again`, and `output_x`
        for each output x of the decision that is by user. All outputs are whole in `arrays`.
        With `Sites` there is a column `cell`, and `user` counts within the cell.
        """
        return blocks_frame(self.rows, self.arrays)

    def plot(
        self, figures: Sequence[str] = _PLOT.figures, *, kind: str = "means", column: bool = False
    ) -> Figure:
        """A matplotlib figure, with a subplot for each name in `figures`.

        kind: `means`, `candidates`, `rate_cdf`, `goodput_cdf`, `speed`, or `tradeoff`,
            which draws the second of two figures against the first.
        column: draw it for one column of an IEEE paper, with one subplot unless you name more.
        """
        kinds = ("means", "candidates", "rate_cdf", "goodput_cdf", "speed", "tradeoff")
        require_choice("kind", kind, kinds)
        return build_figure(self.rows, PlotSettings(kind=kind, figures=figures), column)

    def plot_map(self) -> Figure:
        """With `Sites`: the first layout's sites, cells and users, with each user's goodput."""
        return build_map(self.rows, self.arrays)

    def save(self, folder: str | Path) -> Path:
        """Write results.json, .csv and .tex, drops.npz and the plot, and return the folder.

        `mmlearn-report` reads it. An earlier `save` is replaced, but a command's run never is.
        """
        folder = Path(folder).expanduser()
        other = (folder / "results.json").exists() and "from_python" not in read_results(folder)
        if other or (folder / "config.yaml").exists():
            raise InputError(f"{folder} holds the files of a run: save into another folder")
        rows = [{"variant": None, "point": {}, **row, "arrays": "drops.npz"} for row in self.rows]
        config = {"system": rows[0]["system"], "plot": asdict(_PLOT)}
        write_arrays(folder / "drops.npz", self.arrays)
        write_results(folder, config, rows, complete=True, notes=self.notes, from_python=True)
        draw(rows, _PLOT, folder)
        return folder


def compare(
    schedulers: Mapping[str, Scheduler | Seeds],
    scenario: Scenario | None = None,
    *,
    drops: int | None = None,
    tuning_drops: int | None = None,
    reference: str = "greedy",
    progress: bool = False,
    backend: str = "auto",
    timed_drops: int = 0,
    trace: bool = False,
    workers: int | str = 1,
) -> Comparison:
    """Tune what is left open, then run every scheduler on the same test drops.

    schedulers: by name. `Seeds` makes one row of a network that was trained several times.
    scenario: the paper's point by default. drops: 1,000 by default, or all of a file's.
    reference: the name of the scheduler that paired differences are taken from.
    backend: `torch` or `compiled` for every scheduler; `auto` leaves each its own.
    timed_drops: how many of the drops are also decided one at a time, for `ms_alone`.
    trace: keep what `Comparison.blocks` needs, which takes memory for every block.
    workers: how many processes share the work, or `auto`. The results are the same for any number.

    Doubtful input runs, with an `InputWarning`.
    """
    check_workers(workers)
    hint = suggestion(reference, map(str, schedulers), 0.8)
    if hint and reference not in (*schedulers, "greedy"):
        raise InputError(f"reference={reference!r} is not among the schedulers{hint}")
    plan = ComparisonPlan(
        schedulers,
        scenario or Scenario(),
        drops,
        tuning_drops,
        reference,
        backend,
        timed_drops,
        trace,
    )
    for warning in plan.warnings:
        warnings.warn(warning, InputWarning, stacklevel=2)
    ((_, results),) = run_plans({0: plan}, workers, {0: "comparing"} if progress else None)
    return Comparison(results.rows, results.arrays, results.left_out, results.notes)
