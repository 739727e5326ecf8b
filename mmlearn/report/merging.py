"""Several runs as one table: the settings in which they differ become the axis and the variants."""

import math
import warnings
from collections.abc import Mapping, Sequence
from pathlib import PureWindowsPath
from typing import Any

from mmlearn.core.errors import InputError, InputWarning
from mmlearn.evaluation.statistics import Row
from mmlearn.report.results import leaves
from mmlearn.report.table import format_value
from mmlearn.runs.settings import completed

_IGNORED = (
    "output_dir",
    "threads",
    "workers",
    "write_mat",
    "trace",
    "plot.",
    "sweep.",
    "variants.",
    "scheduler._target_",
    "scoring._target_",
    "csi._target_",
    "link._target_",
    "traffic._target_",
    "transmit._target_",
)
# These change no row's rate, and so label runs only where nothing else tells their rows apart.
_SELECTION = (
    "scheduler.names",
    "scheduler.extra",
    "also_score",
    "backend",
    "timed_drops",
    "networks",
    "metrics",
)


def merge(documents: Mapping[str, dict[str, Any]], x: str | None = None) -> list[Row]:
    """documents: result files by folder. x: the key for the axis, by default a numeric one."""
    rows = _merged(documents, x, _IGNORED + _SELECTION)
    if _repeated(rows):
        rows = _merged(documents, x, _IGNORED)
    if pair := _repeated(rows):
        raise InputError(
            f"{pair[0]['run']} and {pair[1]['run']} both hold {pair[0]['scheduler']} with the "
            "same settings: leave one out"
        )
    _require_the_same_slots(rows)
    _warn_of_earlier_definitions(rows)
    return rows


def aligned(documents: Mapping[str, dict[str, Any]]) -> dict[str, dict[str, Any]]:
    """Result files with the same keys in their configs, ready to be merged.

    Where rows of earlier shipped weights meet today's, they get a name of their own, so that no
    curve joins two networks.
    """
    rows = [row for document in documents.values() for row in document["results"]]
    today = {row["scheduler"] for row in rows if _shipped_weights(row) == "today"}

    def named(row: Row) -> Row:
        apart = row["scheduler"] in today and _shipped_weights(row) == "earlier"
        return row | {"scheduler": f"{row['scheduler']} (earlier weights)"} if apart else row

    return {
        folder: {"config": completed(run["config"]), "results": list(map(named, run["results"]))}
        for folder, run in documents.items()
    }


def _shipped_weights(row: Row) -> str | None:
    """The earlier ones are in rows that name no back end, and in the runs that finish those."""
    if row["scheduler"] not in ("pointer", "pointer_search"):
        return None
    if checkpoint := row.get("parameters", {}).get("checkpoint"):
        return "earlier" if PureWindowsPath(checkpoint).match("checkpoints/format1/*") else None
    return "today" if "backend" in row else "earlier"


def _require_the_same_slots(rows: Sequence[Row]) -> None:
    """Rows at one point of one variant read as a fair comparison, so they must be one."""
    first_at: dict[str, Row] = {}
    for row in rows:
        first = first_at.setdefault(repr((row["variant"], row["point"])), row)
        one, other = first.get("warm_up_slots", 0), row.get("warm_up_slots", 0)
        if one != other:
            raise InputError(
                f"{first['run']} played a warm-up of {one} slots and {row['run']} one of {other}, "
                "so their schedulers did not meet the same slots. Run them together, or give "
                "both the same settling_slots"
            )


def _warn_of_earlier_definitions(rows: Sequence[Row]) -> None:
    """An earlier release took the mean of the drops' own values for what is now pooled."""
    pooled = {name for row in rows for name in row.get("pooled", ())}
    unlike = {
        (row["run"], name)
        for row in rows
        for name in pooled.difference(row.get("pooled", ()))
        if f"mean_{name}" in row
    }
    if unlike:
        runs, names = (", ".join(sorted(set(each))) for each in zip(*unlike, strict=True))
        message = (
            f"the runs do not compare in {names}: {runs} took the mean of each drop's own value, "
            "and the others pooled all their drops. Run that again"
        )
        warnings.warn(message, InputWarning, stacklevel=3)


def _merged(
    documents: Mapping[str, dict[str, Any]], x: str | None, ignored: tuple[str, ...]
) -> list[Row]:
    configs = [dict(leaves(_named(document["config"]))) for document in documents.values()]
    varying = [
        key
        for key in dict.fromkeys(key for config in configs for key in config)
        if not key.startswith(ignored) and _differ([c[key] for c in configs if key in c])
    ]
    numeric = [key for key in varying if _all_numbers([config.get(key) for config in configs])]
    swept = any(row["point"] for document in documents.values() for row in document["results"])
    if x is not None and (swept or x not in numeric):
        raise InputError(f"--x {x}: the runs can be drawn against {[] if swept else numeric}")
    if x is None and numeric and not swept:
        x = max(numeric, key=lambda key: len({config[key] for config in configs}))
    rows = []
    for (folder, document), config in zip(documents.items(), configs, strict=True):
        labels = [f"{k}={format_value(config[k])}" for k in varying if k != x and k in config]
        for row in document["results"]:
            variant = ", ".join(filter(None, [row["variant"], *labels])) or None
            point = row["point"] if x is None else {x: config[x]}
            rows.append(row | {"variant": variant, "point": point, "run": folder})
    return rows


def _named(config: Mapping[str, Any]) -> dict[str, Any]:
    """A user's part that has no name goes by its class, and networks by their names alone."""
    keys = ("csi", "scoring", "link", "traffic", "transmit")
    parts = {key: config[key] for key in keys if key in config}
    named = {key: {"name": part.get("_target_"), **part} for key, part in parts.items()}
    air = config.get("air") or {}
    named["air"] = {"parts": list(air) or ["none"], **air}
    return {**config, **named, "networks": list(config.get("networks") or ["none"])}


def _differ(values: Sequence[Any]) -> bool:
    """A default's infinity is text in a result file."""
    stored = ["inf" if value == math.inf else value for value in values]
    return any(value != stored[0] for value in stored)


def _repeated(rows: Sequence[Row]) -> tuple[Row, Row] | None:
    seen: dict[str, Row] = {}
    for row in rows:
        first = seen.setdefault(repr((row["scheduler"], row["variant"], row["point"])), row)
        if first is not row:
            return first, row
    return None


def _all_numbers(values: Sequence[Any]) -> bool:
    return all(value == "inf" or type(value) in (int, float) for value in values)
