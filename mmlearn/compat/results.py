"""Putting the results of several releases side by side."""

from collections.abc import Mapping
from pathlib import PureWindowsPath
from typing import Any

from mmlearn.compat.settings import completed
from mmlearn.evaluation.statistics import Row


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
