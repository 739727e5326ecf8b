"""Result files: results.json, results.csv, results.tex, and per-drop arrays as NPZ or MAT."""

import csv
import io
import json
import math
import platform
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import savemat

from mmlearn.core.errors import InputError, InputWarning
from mmlearn.core.storage import atomic_write, write_text
from mmlearn.evaluation.statistics import Row
from mmlearn.report.latex import latex_table

FORMAT = 1
# The curves and descriptions belong to the plots, and stay in results.json.
_NOT_IN_CSV = (
    "user_rate_percentiles",
    "user_goodput_percentiles",
    "metrics",
    "pooled",
    "mean_candidates",
    "candidates_ci95",
)


def versions() -> dict[str, str]:
    found = {"python": platform.python_version()}
    for name in ("mmlearn-scheduling", "torch", "numpy", "scipy", "numba", "lightning"):
        try:
            found[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            found[name] = "not installed"
    return found


def leaves(node: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """The values of a nested config, each with its dotted key."""
    for name, value in node.items():
        if isinstance(value, Mapping):
            yield from leaves(value, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", value


def write_results(
    folder: Path, config: Mapping[str, Any], rows: Sequence[Row], **extra: Any
) -> None:
    """results.json goes last: a point counts as done once it is in there."""
    write_tables(folder, config, rows)
    document = {
        "format": FORMAT,
        "versions": versions(),
        **extra,
        "config": config,
        "results": rows,
    }
    text = json.dumps(_finite(document), indent=1, ensure_ascii=False, allow_nan=False)
    write_text(folder / "results.json", text + "\n")


def write_tables(folder: Path, config: Mapping[str, Any], rows: Sequence[Row]) -> None:
    write_tex(folder, rows, config.get("plot", {}).get("figures", ()))
    # The byte-order mark makes spreadsheets read the file as UTF-8, if it needs that.
    table = _csv(rows)
    write_view(folder / "results.csv", table.encode("ascii" if table.isascii() else "utf-8-sig"))


def write_tex(
    folder: Path, rows: Sequence[Row], figures: Sequence[str], only: bool = False
) -> Path:
    return write_view(folder / "results.tex", latex_table(rows, figures, only).encode())


def write_view(path: Path, content: bytes) -> Path:
    """Write a file that a spreadsheet or viewer may hold open, and return where it went.

    Windows refuses to replace such a file. The content then goes beside it, and the run goes on.
    """
    spares = [path.with_stem(f"{path.stem}.new{number}") for number in ("", 2, 3)]
    for target in (path, *spares):
        try:
            with atomic_write(target) as file:
                file.write(content)
        except PermissionError as error:
            refusal = error
            continue
        if target != path:
            message = f"{path} is open in another program and is out of date: see {target.name}"
            warnings.warn(message, InputWarning, stacklevel=2)
        for stale in set(spares) - {target}:
            with suppress(PermissionError):
                stale.unlink(missing_ok=True)
        return target
    raise refusal


def read_results(path: str | Path) -> dict[str, Any]:
    """The contents of results.json, from its path or its folder. Infinity is the text "inf"."""
    path = Path(path)
    path = path / "results.json" if path.is_dir() else path
    try:
        document = json.loads(path.read_bytes())
    except FileNotFoundError:
        raise InputError(f"there is no result file {path}") from None
    except ValueError as error:
        raise InputError(f"{path} is not valid JSON: {error}") from None
    if not isinstance(document, dict) or not {"format", "config", "results"} <= document.keys():
        raise InputError(f"{path} is not an mmlearn result file")
    if document["format"] != FORMAT:
        raise InputError(
            f"{path} has format {document['format']!r}, and this release reads format {FORMAT}"
        )
    return document


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    with atomic_write(path) as file:
        np.savez_compressed(file, format=FORMAT, **arrays)


def write_mat(path: Path, arrays: Mapping[str, np.ndarray]) -> None:
    """One struct for each scheduler. Indices start at 1, as in MATLAB, and 0 is an empty place."""
    structs: dict[str, dict[str, Any]] = {}
    for key, values in arrays.items():
        name, _, field = key.rpartition(".")
        indices = field in ("users", "beams")
        structs.setdefault(name, {"name": name})[field] = values + 1 if indices else values
    variables: dict[str, Any] = {"format": FORMAT, "index_base": 1, "empty_place": 0}
    for name, struct in structs.items():
        variable = re.sub(r"^(?![A-Za-z])", "s_", re.sub(r"\W", "_", name, flags=re.ASCII))[:56]
        while variable in variables:
            variable += "_"
        variables[variable] = struct
    with atomic_write(path) as file:
        savemat(file, variables, oned_as="column", do_compression=True)


def _finite(value: Any) -> Any:
    """JSON has no infinity."""
    if isinstance(value, Mapping):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def flattened(row: Row) -> Row:
    """A row with no nested mappings and no curves, as one line of a table."""
    flat: Row = {}
    for key, value in row.items():
        if key in _NOT_IN_CSV:
            continue
        if isinstance(value, Mapping):
            prefix = "" if key == "point" else f"{key}."
            flat |= {f"{prefix}{name}": item for name, item in value.items()}
        else:
            flat[key] = value
    return flat


def _csv(rows: Sequence[Row]) -> str:
    flat_rows = [{_cell(k): _cell(value) for k, value in flattened(row).items()} for row in rows]
    text = io.StringIO()
    writer = csv.DictWriter(text, list(dict.fromkeys(key for row in flat_rows for key in row)))
    writer.writeheader()
    writer.writerows(flat_rows)
    return text.getvalue()


def _cell(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula, so that gets an apostrophe."""
    if isinstance(value, list):
        value = "|".join(map(str, value))
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return "'" + value
    return value
