"""Training folders and policy files of earlier releases."""

from pathlib import Path
from typing import Any

import yaml
from torch import nn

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


def settings_before_warm_ups(folder: Path) -> dict[str, Any]:
    """Those of a run that `mmlearn.train` began when no warm-up was the default, or else {}.

    Such a run goes on without one, so that its scores compare with those that it has.
    """
    try:
        stored = yaml.safe_load((folder / "config.yaml").read_bytes())
    except (OSError, yaml.YAMLError):  # There is no run, or the check of the folder refuses it.
        return {}
    is_a_training = isinstance(stored, dict) and isinstance(stored.get("trainer"), dict)
    return stored if is_a_training and "least_warm_up" not in stored else {}


def recorded_as_then(now: dict[str, Any], then: dict[str, Any]) -> dict[str, Any]:
    """`now`, with each way of asking for no warm-up spelled as in `then`: by 0, or by no key."""

    def respelled(now: dict[str, Any], then: dict[str, Any], *keys: str) -> dict[str, Any]:
        unset = [key for key in keys if not now[key] and not then.get(key)]
        kept = {key: value for key, value in now.items() if key not in unset}
        return kept | {key: then[key] for key in unset if key in then}

    trainer = respelled(now["trainer"], then["trainer"], "warm_up_slots", "long_run_reward")
    return respelled(now, then, "settling_slots", "least_warm_up") | {"trainer": trainer}


def add_loss_weights(checkpoint: dict[str, Any], module: nn.Module) -> None:
    """Earlier releases saved no module that a loss held. It keeps the weights that it has."""
    if missing := {
        k: v for k, v in module.state_dict().items() if k not in checkpoint["state_dict"]
    }:
        checkpoint["state_dict"] |= missing
        (group,) = checkpoint["optimizer_states"][0]["param_groups"]
        group["params"] = list(range(len(list(module.parameters()))))
