"""Checkpoints of format 1."""

from typing import Any


def upgraded(entries: dict[str, Any]) -> dict[str, Any]:
    """Format 1 knew one network, and kept the CSI among that network's arguments."""
    if entries.get("format") != 1:
        return entries
    arguments = dict(entries["architecture"])
    csi = arguments.pop("csi", "perfect")
    architecture = {"name": "mmlearn.FormulaPointer", "arguments": arguments, "csi": csi}
    return entries | {"format": 2, "architecture": architecture}
