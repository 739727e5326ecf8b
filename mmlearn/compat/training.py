"""Training folders and policy files of format 1."""

from pathlib import Path
from typing import Any

from torch import nn

from mmlearn.readers.files.fingerprint import same_data
from mmlearn.runs.folder import changed

# Policy files had no _target_ while there was one network.
POLICY_TARGET = "mmlearn.policy.networks.for_old_checkpoints.formula_pointer.FormulaPointer"


def check_old_data(folder: Path, earlier: Any, now: Any, inputs_known: bool) -> None:
    """Such a folder recorded the fingerprint of its data only in its checkpoints."""
    if earlier and not inputs_known:
        same_part = now and all(earlier[end] == now[end] for end in ("start", "stop"))
        if not (same_part and same_data(earlier, now)):
            raise changed(folder, ["the data in channel.path"])


def add_loss_weights(checkpoint: dict[str, Any], module: nn.Module) -> None:
    """Earlier releases saved no module that a loss held. It keeps the weights that it has."""
    if missing := {
        k: v for k, v in module.state_dict().items() if k not in checkpoint["state_dict"]
    }:
        checkpoint["state_dict"] |= missing
        (group,) = checkpoint["optimizer_states"][0]["param_groups"]
        group["params"] = list(range(len(list(module.parameters()))))
