"""Training from Python."""

import copy
import inspect
import pkgutil
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields, replace
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any

from torch import nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from mmlearn.cell.scenario import Scenario
from mmlearn.core.errors import InputError, InputWarning, suggestion
from mmlearn.csi.knowledge import channel_warnings
from mmlearn.policy.base import Policy
from mmlearn.policy.checkpoint import require_restorable
from mmlearn.policy.schedulers import Pointer
from mmlearn.runs.folder import FORMAT, begun_in
from mmlearn.runs.settings import NO_WARM_UP
from mmlearn.scheduling.scheduler import Scheduler
from mmlearn.training import record
from mmlearn.training.batches import Reward, weighted_sum_rate
from mmlearn.training.losses import Loss, Reinforce
from mmlearn.training.plan import TrainingPlan
from mmlearn.training.settings import Optimising, TrainerSettings
from mmlearn.training.start import initial_policy

_DEFAULT_LOSS = Reinforce(entropy_bonus=0.15)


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
    loggers: Sequence[Any] = (),
    progress: bool = True,
    **trainer: Any,
) -> Pointer:
    """Train a policy, and return a scheduler that runs its best checkpoint.

    Each step draws new drops, lets the policy choose users in them, and lowers the loss. The
    weights are validated now and then on other drops, and the best are kept.

        scenario = mmlearn.Scenario(mmlearn.DropSource(mmlearn.System(bits=1)))
        trained = mmlearn.train(mmlearn.PointerNetwork, scenario, max_steps=200)
        print(mmlearn.compare({"trained": trained, "greedy": baselines.Greedy()}, scenario))

    policy: a class, or a function that builds one, whose first weights then follow from the
        scenario's seed. An instance starts from the weights that it has, and is left unchanged.
    scenario: the paper's point by default. Its source gives the seed, precision and device.
    output_dir: a new folder under outputs/train by default. The same call resumes in it.
    loss: any module that it holds, such as a critic, is trained in place.
    references: logged beside the policy. Over time the default is the tuned index.
    optimizer, lr_schedule: build them, as `partial(torch.optim.SGD, momentum=0.9)` does.
    callbacks, loggers: Lightning's. The loggers get the same curves as TensorBoard.
    trainer: the command's `trainer` keys, such as max_steps. The rest are its keys too.
    """
    # Lightning takes seconds to import.
    from mmlearn.training.run import TrainingRun

    scenario = Scenario() if scenario is None else scenario
    _check_arguments(
        policy, scenario, references, {"callbacks": callbacks, "loggers": loggers}, trainer
    )
    if references is None and scenario.slots > 1:
        # By name, since the baselines are built on this package.
        references = {"index_tuned": pkgutil.resolve_name("baselines.Index")()}
    if output_dir is None:
        output_dir = f"outputs/train/{datetime.now():%Y-%m-%d_%H-%M-%S_%f}"
    folder = Path(output_dir).expanduser()
    of_earlier_release = begun_in(folder) < FORMAT
    if of_earlier_release:
        # That run goes on without a warm-up, so that its scores compare with those that it has.
        scenario = replace(scenario, settling_slots=scenario.settling_slots or 0)
        trainer = NO_WARM_UP | trainer
    source = scenario.source

    given_weights = isinstance(policy, nn.Module)
    build: Any = partial(copy.deepcopy, policy) if given_weights else policy
    plan = TrainingPlan(
        partial(initial_policy, build, {}, scenario, start_from),
        scenario,
        loss=loss,
        reward=reward,
        vary={} if vary is None else vary,
        weighted_share=weighted_share,
        settings=TrainerSettings(**trainer),
        device=str(source.device),
        references=references or {},
        notes=source.channels.notes(source.system),
        optimising=Optimising(optimizer, lr_schedule),
        callbacks=callbacks,
        loggers=loggers,
    )
    # The scheduler that is returned is read from a checkpoint, which must not fail only then.
    require_restorable(plan.policy, plan.objective.csi)
    for warning in channel_warnings(source, scenario.csi, plan.mixture.base.played_slots):
        warnings.warn(warning, InputWarning, stacklevel=2)

    settings = record.settings_of(plan, scenario, start_from, folder)
    if of_earlier_release:
        record.require_as_saved(folder, settings)
    inputs = record.inputs_of(plan, start_from, given_weights)
    best = TrainingRun(plan, folder, settings, inputs, progress).train()
    return Pointer(best, policy=type(plan.policy))


def _check_arguments(
    policy: object, scenario: object, references: object, lists: Mapping, trainer: Mapping
) -> None:
    """Refuse the wrong kinds of argument. Each part checks its own values."""
    if not isinstance(scenario, Scenario):
        raise InputError(f"scenario must be an mmlearn.Scenario, not {type(scenario).__name__}")
    if not callable(policy):
        raise InputError(f"policy must be a subclass of mmlearn.Policy, not {policy!r}")
    if not isinstance(references, Mapping | None):
        raise InputError("references must map names to schedulers, such as {'greedy': Greedy()}")
    for key, given in lists.items():
        if not isinstance(given, list | tuple):
            raise InputError(f"{key} must be a list of Lightning {key}, not {given!r}")
    known = [*inspect.signature(train).parameters, *(key.name for key in fields(TrainerSettings))]
    for key in trainer.keys() - known:
        raise InputError(f"train takes no argument {key}{suggestion(key, known)}")
