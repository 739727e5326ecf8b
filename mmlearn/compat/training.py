"""Training folders and policy files of format 1."""

from pathlib import Path
from typing import Any

from mmlearn.data.files.fingerprint import same_data
from mmlearn.runs.folder import changed

# Policy files had no _target_ while there was one network.
POLICY_TARGET = "mmlearn.compat.formula_pointer.FormulaPointer"


def check_old_data(folder: Path, earlier: Any, now: Any, inputs_known: bool) -> None:
    """Such a folder recorded the fingerprint of its data only in its checkpoints."""
    if earlier and not inputs_known:
        same_part = now and all(earlier[end] == now[end] for end in ("start", "stop"))
        if not (same_part and same_data(earlier, now)):
            raise changed(folder, ["the data in channel.path"])
