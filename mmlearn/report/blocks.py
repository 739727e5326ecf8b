"""The trace of a run, as a data frame with a row for each block that was sent."""

from collections.abc import Mapping, Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from mmlearn.evaluation.blocks import block_columns
from mmlearn.evaluation.seeds import seed_name
from mmlearn.evaluation.statistics import Row
from mmlearn.report.results import read_results
from mmlearn.report.styles import first_name


def import_pandas(user: str) -> Any:
    try:
        return import_module("pandas")
    except ImportError:
        raise ImportError(f"{user} needs the extra pandas: pip install pandas") from None


def blocks_frame(rows: Sequence[Row], arrays: Mapping[str, Any]) -> Any:
    """The blocks of result rows that share these arrays. `Comparison.blocks` has the columns."""
    pandas, frames = import_pandas("a trace"), []
    for row in rows:
        name, seeds = first_name(row), range(1, row.get("seeds", 0) + 1)
        where = {"variant": row["variant"]} if row.get("variant") else {}
        for member in [seed_name(name, seed) for seed in seeds] or [name]:
            columns = block_columns(arrays, member, row["system"], row.get("cells", 1))
            frames.append(pandas.DataFrame(where | row.get("point", {}) | columns))
    return pandas.concat(frames, ignore_index=True)


def read_blocks(folder: str | Path) -> Any:
    """`Comparison.blocks` of a run that was made with `trace=true`, from its folder.

    A sweep adds a column for the swept key, and one for the variant.
    """
    folder = Path(folder).expanduser()
    by_file: dict[Path, list[Row]] = {}
    for row in read_results(folder)["results"]:
        by_file.setdefault(Path(row.get("run", folder), row["arrays"]), []).append(row)
    frames = []
    for path, rows in by_file.items():
        with np.load(path) as arrays:
            frames.append(blocks_frame(rows, arrays))
    return import_pandas("a trace").concat(frames, ignore_index=True)
