"""The record of a run that was started from Python, which has no config file to keep.

A folder resumes only if the record is the same, so it must change whenever a setting does.
"""

import inspect
from collections.abc import Mapping
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from torch import Tensor, nn

from mmlearn.cell.scenario import Scenario
from mmlearn.readers.files.channels import FileChannels
from mmlearn.runs.folder import begun_in
from mmlearn.runs.inputs import Inputs, channel_inputs, code_inputs, digest, file_input
from mmlearn.training.plan import TrainingPlan
from mmlearn.training.start import start_path

# How far `_described` looks into objects that hold other objects.
_DEPTH = 4
# The first format of a folder in which a warm-up was the default.
_WARM_UPS_FROM = 6


def settings_of(
    plan: TrainingPlan, scenario: Scenario, start_from: str | Path | None, folder: Path
) -> dict[str, Any]:
    """What goes into the folder's config.yaml."""
    source, objective = scenario.source, plan.objective
    channels: Any = source.channels
    if isinstance(channels, FileChannels):
        channels = channels.settings_of_reading(source.system)
    of_source = ("system", "beams", "seed", "precision", "device")
    parts = ("csi", "scoring", "fairness", "link", "traffic", "transmit", "air")
    of_scenario = (*parts, "settling_slots", "metrics", "constraints")
    settings = {
        "policy": plan.architecture,
        **{key: getattr(source, key) for key in of_source},
        "channel": channels,
        **{key: getattr(scenario, key) for key in of_scenario},
        # The references may ask for it, and it decides the slots that are validated.
        "least_warm_up": plan.mixture.base.least_warm_up,
        "slots": int(scenario.slots) if scenario.sets_slots else None,
        "objective": scenario.objective if scenario.names_objective else None,
        "optimizer": plan.optimising.optimizer,
        "lr_schedule": plan.optimising.lr_schedule,
        "reward": objective.reward,
        "vary": plan.mixture.vary,
        "weighted_share": plan.mixture.weighted_share,
        "start_from": start_from,
        "trainer": asdict(plan.settings),
    }
    # Before format 3, the weights that a loss held were not trained, and so were settings.
    loss = _described(objective.loss, trained=begun_in(folder) >= 3)
    return {key: _described(value) for key, value in settings.items()} | {"loss": loss}


def settings_before_warm_ups(folder: Path) -> dict[str, Any]:
    """Those of a training in this folder that began before warm-ups were the default, or {}."""
    if begun_in(folder) >= _WARM_UPS_FROM:
        return {}
    # The check of the folder refuses whatever is not a training's config.
    try:
        stored = yaml.safe_load((folder / "config.yaml").read_bytes())
    except yaml.YAMLError:
        return {}
    return stored if isinstance(stored, dict) and isinstance(stored.get("trainer"), dict) else {}


def spelled_as_then(now: dict[str, Any], then: dict[str, Any]) -> dict[str, Any]:
    """`now`, with each way of asking for no warm-up spelled as in `then`: by 0, or by no key."""

    def respelled(now: dict[str, Any], then: dict[str, Any], *keys: str) -> dict[str, Any]:
        unset = [key for key in keys if not now[key] and not then.get(key)]
        kept = {key: value for key, value in now.items() if key not in unset}
        return kept | {key: then[key] for key in unset if key in then}

    trainer = respelled(now["trainer"], then["trainer"], "warm_up_slots", "long_run_reward")
    return respelled(now, then, "settling_slots", "least_warm_up") | {"trainer": trainer}


def inputs_of(plan: TrainingPlan, start_from: str | Path | None, given_weights: bool) -> Inputs:
    """What goes into run.json: the user's code and data, and the first weights.

    given_weights: whether the policy came as an instance, and not from the seed.
    """
    scenario, objective, optimising = plan.mixture.base, plan.objective, plan.optimising
    inputs = code_inputs(
        type(plan.policy), objective.loss, objective.reward, scenario.csi, scenario.scoring
    )
    inputs |= code_inputs(
        scenario.link, scenario.traffic, optimising.optimizer, optimising.lr_schedule
    )
    inputs |= code_inputs(scenario.transmit, *scenario.air)
    inputs |= code_inputs(*scenario.metrics) | channel_inputs(scenario.source.channels)
    if start_from is not None:
        inputs |= file_input("start_from", start_path(start_from))
    elif given_weights:
        name = "the policy's first weights (given its class, they would follow from the seed)"
        inputs[name] = _described(plan.policy)
    return inputs


def _described(value: Any, depth: int = 0, trained: bool = False) -> Any:
    """Plain values that change when the settings of an object do.

    trained: its weights are no settings, since they move and a checkpoint restores them.
    """
    inner = partial(_described, depth=depth + 1, trained=trained)
    if trained and isinstance(value, nn.Parameter) and value.requires_grad:
        return list(value.shape)
    if (
        trained
        and isinstance(value, nn.Module)
        and any(w.requires_grad for w in value.parameters())
    ):
        settings = {key: item for key, item in vars(value).items() if not key.startswith("_")}
        del settings["training"]
        return inner(settings | {"layers": digest(nn.Module.__repr__(value))})
    if isinstance(value, np.generic):
        return value.item()
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, Path | complex | range | str):
        return str(value)
    if isinstance(value, Tensor | np.ndarray):
        return digest(value.tolist())
    if isinstance(value, nn.Module):
        return digest(_described(value.state_dict()))
    if depth > _DEPTH or inspect.isclass(value) or inspect.ismodule(value):
        return getattr(value, "__name__", type(value).__name__)
    if isinstance(value, Mapping):
        return {str(key): inner(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [inner(item) for item in value]
    if isinstance(value, partial):
        return inner({"function": value.func, "arguments": value.args, **value.keywords})
    if inspect.ismethod(value):
        return {"name": value.__name__, "of": inner(value.__self__)}
    if inspect.isfunction(value):
        return {"name": value.__name__} | inner(inspect.getclosurevars(value).nonlocals)
    return {"name": type(value).__name__} | inner(getattr(value, "__dict__", {}))
