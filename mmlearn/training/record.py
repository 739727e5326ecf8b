"""What tells one training from another, so that a folder resumes only the run that it holds.

A run that was started from Python has no config file, so its settings are read from its objects.
"""

import copy
import inspect
import re
from collections.abc import Mapping
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from mmlearn.cell.scenario import Scenario
from mmlearn.readers.files.channels import FileChannels
from mmlearn.runs import folder as folders
from mmlearn.runs.inputs import Inputs, digest
from mmlearn.runs.settings import completed
from mmlearn.training.batches import Setting
from mmlearn.training.losses import learned_parts
from mmlearn.training.plan import TrainingPlan
from mmlearn.training.settings import TrainerSettings
from mmlearn.training.start import add_start
from mmlearn.training.steps import dry_step
from mmlearn.training.validation import validate

# How far `_described` looks into objects that hold other objects.
_DEPTH = 4
# The size of a trial: drops, samples of each, and steps of the learning rate's schedule.
_DROPS, _SAMPLES, _STEPS = 2, 4, 1000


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
    loss = _described(objective.loss, trained=folders.begun_in(folder) >= 3)
    return {key: _described(value) for key, value in settings.items()} | {"loss": loss}


def require_as_saved(folder: Path, settings: Mapping[str, Any]) -> None:
    """Refuse other settings than those of an earlier release's folder, which has fewer keys."""

    def comparable(config: Mapping[str, Any]) -> dict[str, Any]:
        whole = completed(config)
        whole["trainer"] = asdict(TrainerSettings()) | config.get("trainer", {})
        if isinstance(config.get("channel"), list):
            # A file's normalisation and notes. Their wording changes, and the data has a digest.
            normalize, *notes = config["channel"]
            facts = re.findall(r"element_order=\[.*?\]|on \d+ beams", " ".join(notes))
            whole["channel"] = [normalize, *facts]
        return whole

    folders.require_same(folder, comparable(folders.saved_settings(folder)), comparable(settings))


def inputs_of(plan: TrainingPlan, start_from: str | Path | None, given_weights: bool) -> Inputs:
    """The user's code and data, and the first weights.

    given_weights: whether the policy came as an instance, and not from the seed.
    """
    inputs, scenario = Inputs(), plan.mixture.base
    inputs.add_code(plan.policy, plan.objective, plan.optimising, scenario)
    inputs.add_data("the channel data", scenario.source.channels)
    if start_from is not None:
        add_start(inputs, start_from)
    elif given_weights:
        name = "the policy's first weights (given its class, they would follow from the seed)"
        inputs.add(name, _described(plan.policy.state_dict()))
    return inputs


@torch.enable_grad()
def trial(plan: TrainingPlan, scenario: Scenario) -> dict[str, Any]:
    """A training in miniature, for `Inputs`: a gradient, a validation, and the learning rates."""
    dtype, objective = scenario.source.dtype, copy.deepcopy(plan.objective)
    # Without dropout, whose masks depend on the kind of processor.
    policy = copy.deepcopy(plan.policy).to(dtype).eval()
    critic = learned_parts(objective.loss).to(dtype).eval()
    # A loss's own weights are trained in place, so they may have moved since the run began.
    for values in critic.state_dict().values():
        values.copy_(torch.rand(values.shape) / 10)
    drops = plan.draw(Setting(scenario, plan.mixture.weighted_share > 0), range(_DROPS), "train")
    short = replace(plan.settings, samples=_SAMPLES, warm_up_slots=0)
    loss = dry_step(objective, policy, drops, short)
    weights = [w for part in (policy, critic) for w in part.parameters() if w.requires_grad]
    gradients = [] if loss is None else torch.autograd.grad(loss, weights, materialize_grads=True)
    norms = torch.tensor([float(gradient.norm()) for gradient in gradients] or [0.0])
    # A gradient that should be zero is rounding alone.
    norms = norms.where(norms > 1e-5 * norms.max(), 0)
    with torch.no_grad():
        merit = validate(objective, policy, drops).merit

    optimizer, schedule = plan.optimising.build(weights, policy, plan.settings)
    rates = []
    for _ in range(min(plan.settings.max_steps, _STEPS)):
        rates.append(optimizer.param_groups[0]["lr"])
        schedule.step()
    return {"gradients": norms, "validation": merit, "learning rates": rates}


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
