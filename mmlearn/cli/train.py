"""The training command."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import torch
from hydra.core.hydra_config import HydraConfig
from hydra.errors import InstantiationException
from hydra.utils import instantiate

from mmlearn.cell.scenario import Scenario
from mmlearn.cli.app import Config
from mmlearn.cli.build import Builder, class_of
from mmlearn.cli.job import Job
from mmlearn.cli.keys import construct, target_of
from mmlearn.cli.launch import launch
from mmlearn.core.errors import InputError
from mmlearn.policy.base import Policy
from mmlearn.policy.checkpoint import best_score, read_checkpoint
from mmlearn.policy.shipped import SHIPPED
from mmlearn.runs.folder import begun_in
from mmlearn.training.batches import Reward
from mmlearn.training.plan import TrainingPlan
from mmlearn.training.settings import Optimising, TrainerSettings
from mmlearn.training.start import add_start, initial_policy


def prepare(job: Job) -> Callable[[], float]:
    config, builder = job.config, Builder()
    settings = construct("trainer", TrainerSettings, config["trainer"])
    if job.multirun and settings.ranks > 1 and not _slurm_starts_each_job():
        raise InputError(
            "trainer=ddp cannot run under --multirun, where each new rank would begin the sweep "
            "again: give each run its own command, or use hydra/launcher=submitit_slurm"
        )
    scenario = builder.scenario(job, device="cpu")
    notes = builder.notes()
    if list(config["channel"].get("portion", ())) == [0, 1]:
        notes.append(
            "This uses the whole file. To keep some for a test, add 'channel.portion=[0,0.8]'."
        )
    references = config["references"]
    if references is None:
        references = ["index_tuned"] if scenario.slots > 1 else ["css", "greedy", "greedy_tuned"]
    if not isinstance(references, list):
        raise InputError(f"references must be a list. Did you mean 'references=[{references}]'?")
    with torch.random.fork_rng(devices=[]):
        # The first weights of a critic follow from the seed.
        torch.default_generator.manual_seed(scenario.source.seed)
        loss = builder.instantiate("loss", config["loss"])
    plan = TrainingPlan(
        partial(_policy, job, builder, scenario),
        scenario,
        loss=loss,
        reward=_reward(builder, config["reward"]),
        vary=config["vary"],
        weighted_share=config["weighted_share"],
        settings=settings,
        device=config["device"],
        # A reference is only logged, so a change to its code does not make this another run.
        references=Builder().schedulers(job, references),
        notes=notes,
        optimising=Optimising(
            *(_partial(builder, key, config[key]) for key in ("optimizer", "lr_schedule"))
        ),
        callbacks=_of_lightning("callbacks", config),
        loggers=_of_lightning("loggers", config),
    )
    # Lightning takes seconds to import, which --help and a refusal need not wait for.
    from mmlearn.training.run import TrainingRun

    run = TrainingRun(plan, job.folder, _recorded(job, plan), builder.inputs)
    return lambda: best_score(read_checkpoint(run.train().with_name("last.ckpt")))


def _recorded(job: Job, plan: TrainingPlan) -> Config:
    """The job's settings, with the policy's arguments that `start_from` has brought."""
    if job.config["start_from"] is None:
        return job.config
    node, built_with = job.config["policy"], plan.architecture["arguments"]
    brought = {k: value for k, value in built_with.items() if node.get(k) not in (None, value)}
    return job.config | {"policy": node | brought}


def _slurm_starts_each_job() -> bool:
    return str(HydraConfig.get().launcher._target_).endswith(".SlurmLauncher")


def _policy(job: Job, builder: Builder, scenario: Scenario) -> Policy:
    arguments, start_from = dict(job.config["policy"]), job.config["start_from"]
    target = {"_target_": arguments.pop("_target_", None)}
    if not isinstance(start_from, str | int | None):
        raise InputError(f"start_from must be a checkpoint's path, not {start_from!r}")
    start = None if start_from is None else str(start_from)
    last = job.folder / "checkpoints/last.ckpt"
    if start in SHIPPED and begun_in(job.folder) == 1 and last.exists():
        # The weights that had this name in format 1 were those of another network.
        start = str(last)
    elif start is not None:
        add_start(builder.inputs, start)

    def build(given: Mapping[str, Any]) -> Policy:
        return builder.instantiate("policy", {**target, **given})

    typed = [key for key in arguments if f"policy.{key}" in job.typed]
    return initial_policy(class_of("policy", target), arguments, scenario, start, build, typed)


def _reward(builder: Builder, node: Config) -> Reward:
    """A function is the reward itself, and a class is built from the node's other keys."""
    target = target_of("reward", node)
    if isinstance(target, type):
        return builder.instantiate("reward", node)
    for key in node.keys() - {"_target_"}:
        raise InputError(f"there is no key reward.{key}: only a class takes settings")
    builder.inputs.add_code(target)
    return target


def _partial(builder: Builder, key: str, node: Config) -> Callable[..., Any] | None:
    """Its first argument exists only later, so the node is partial whether it says so or not."""
    if not node:
        return None
    builder.inputs.add_code(target_of(key, node))
    return _by_hydra(key, {**node, "_partial_": True})


def _of_lightning(key: str, config: Config) -> list[Any]:
    """The callbacks or the loggers, each of which the config has under a name."""
    for name, node in config[key].items():
        if not isinstance(node, dict):
            raise InputError(f"{key}.{name} must be a mapping with a _target_, not {node!r}")
    return [_by_hydra(f"{key}.{name}", node) for name, node in config[key].items()]


def _by_hydra(key: str, node: Config) -> Any:
    target_of(key, node)
    try:
        return instantiate(node, _convert_="all")
    except InstantiationException as error:
        raise InputError(f"{key}: {error.__cause__ or error}") from None


def main(arguments: Sequence[str] | None = None) -> None:
    launch("train", prepare, arguments)
