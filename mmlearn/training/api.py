"""Training from Python."""

import copy
import inspect
import pkgutil
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, fields
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from mmlearn.cell.scenario import Scenario
from mmlearn.core.errors import InputError, InputWarning, suggestion
from mmlearn.data.files.channels import FileChannels
from mmlearn.policy.base import Policy
from mmlearn.policy.schedulers import Pointer
from mmlearn.runs.folder import FORMAT, begun_in
from mmlearn.runs.inputs import channel_inputs, code_inputs, digest, file_input
from mmlearn.scheduling.scheduler import Scheduler
from mmlearn.training.losses import Loss, Reinforce
from mmlearn.training.optimising import Optimising
from mmlearn.training.plan import TrainingPlan
from mmlearn.training.rewards import Reward, weighted_sum_rate
from mmlearn.training.settings import TrainerSettings
from mmlearn.training.start import initial_policy, start_path

_DEFAULT_LOSS = Reinforce(entropy_bonus=0.15)
_DEPTH = 4


def train(
    policy: Callable[..., Policy] | Policy,
    scenario: Scenario | None = None,
    *,
    output_dir: str | Path | None = None,
    loss: Loss = _DEFAULT_LOSS,
    reward: Reward = weighted_sum_rate,
    vary: Mapping[str, Any] | None = None,
    weighted_share: float = 0,
    start_from: str | Path | None = None,
    references: Mapping[str, Scheduler] | None = None,
    optimizer: Callable[..., Optimizer] | None = None,
    lr_schedule: Callable[[Optimizer], LRScheduler] | None = None,
    callbacks: Sequence[Any] = (),
    progress: bool = True,
    **trainer: Any,
) -> Pointer:
    """Train a policy, and return a scheduler that runs its best checkpoint.

    policy: a class, or a function that builds one, whose first weights then follow from the
        scenario's seed. An instance starts from the weights that it has, and is left unchanged.
    scenario: the paper's point by default. Its source gives the seed, precision and device.
    output_dir: a new folder under outputs/train by default. The same call resumes in it.
    loss: any module that it holds, such as a critic, is trained in place.
    references: logged beside the policy. Over time the default is the tuned index.
    optimizer, lr_schedule: build them, as `partial(torch.optim.SGD, momentum=0.9)` does.
    callbacks: Lightning's.
    trainer: the command's `trainer` keys, such as max_steps. The rest are its keys too.
    """
    # Lightning takes seconds to import.
    from mmlearn.training.run import TrainingRun

    scenario = Scenario() if scenario is None else scenario
    if not isinstance(scenario, Scenario):
        raise InputError(f"scenario must be an mmlearn.Scenario, not {type(scenario).__name__}")
    if not callable(policy):
        raise InputError(f"policy must be a subclass of mmlearn.Policy, not {policy!r}")
    if not isinstance(references, Mapping | None):
        raise InputError("references must map names to schedulers, such as {'greedy': Greedy()}")
    if not isinstance(callbacks, list | tuple):
        raise InputError(f"callbacks must be a list of Lightning callbacks, not {callbacks!r}")
    known = [*inspect.signature(train).parameters, *(key.name for key in fields(TrainerSettings))]
    for key in trainer.keys() - known:
        raise InputError(f"train takes no argument {key}{suggestion(key, known)}")
    settings = TrainerSettings(**trainer)
    if references is None and scenario.slots > 1:
        # By name, since the baselines are built on this package.
        references = {"index_tuned": pkgutil.resolve_name("baselines.Index")()}
    source = scenario.source
    given = isinstance(policy, nn.Module)
    build: Any = partial(copy.deepcopy, policy) if given else policy
    plan = TrainingPlan(
        partial(initial_policy, build, {}, scenario, start_from),
        scenario,
        loss=loss,
        reward=reward,
        vary={} if vary is None else vary,
        weighted_share=weighted_share,
        settings=settings,
        device=str(source.device),
        references=references or {},
        notes=source.channels.notes(source.system),
        optimising=Optimising(optimizer, lr_schedule),
        callbacks=callbacks,
    )
    network = plan.policy
    inputs = code_inputs(type(network), loss, reward, scenario.csi, scenario.scoring)
    inputs |= code_inputs(scenario.link, scenario.traffic, optimizer, lr_schedule)
    inputs |= channel_inputs(source.channels)
    if start_from is not None:
        inputs |= file_input("start_from", start_path(start_from))
    elif given:
        name = "the policy's first weights (given its class, they would follow from the seed)"
        inputs[name] = _described(network)
    channels: Any = source.channels
    if isinstance(channels, FileChannels):
        channels = [channels._normalize, *channels.notes(source.system)]
    config = {
        "policy": plan.architecture,
        **{key: getattr(source, key) for key in ("system", "beams", "seed", "precision", "device")},
        "channel": channels,
        "csi": scenario.csi,
        "scoring": scenario.scoring,
        **{
            key: getattr(scenario, key) for key in ("fairness", "link", "traffic", "settling_slots")
        },
        "slots": int(scenario.slots) if scenario.slots.given else None,
        "optimizer": optimizer,
        "lr_schedule": lr_schedule,
        "loss": loss,
        "reward": reward,
        "vary": plan.mixture.vary,
        "weighted_share": weighted_share,
        "start_from": start_from,
        "trainer": asdict(settings),
    }
    for warning in source.channels.warnings(source.system):
        warnings.warn(warning, InputWarning, stacklevel=2)
    if output_dir is None:
        output_dir = f"outputs/train/{datetime.now():%Y-%m-%d_%H-%M-%S_%f}"
    folder = Path(output_dir).expanduser()
    config = {key: _described(value) for key, value in config.items()}
    if begun_in(folder) == FORMAT:
        config["loss"] = _described(loss, trained=True)
    best = TrainingRun(plan, folder, config, inputs, progress).train()
    return Pointer(best, policy=type(network))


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
