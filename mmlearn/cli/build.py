"""From a job's config to the objects that it describes."""

import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import fields
from inspect import signature
from pathlib import Path
from typing import Any

from mmlearn.cell.metrics.base import Metric
from mmlearn.cell.scenario import Scenario
from mmlearn.channels.base import Channels
from mmlearn.channels.sites.channels import SETS_THE_SNR, Sites
from mmlearn.channels.source import DropSource
from mmlearn.cli.app import Config
from mmlearn.cli.configs import package_defaults
from mmlearn.cli.job import Job
from mmlearn.cli.keys import construct, target_of
from mmlearn.core.errors import InputError, suggestion
from mmlearn.core.parts import is_built_in
from mmlearn.core.system import System
from mmlearn.csi.knowledge import channel_warnings
from mmlearn.evaluation.seeds import Seeds
from mmlearn.policy.base import Policy
from mmlearn.policy.checkpoint import policy_name, read_checkpoint
from mmlearn.policy.networks import BUILT_IN
from mmlearn.readers.files.channels import FileChannels
from mmlearn.report.results import leaves
from mmlearn.runs.inputs import Inputs
from mmlearn.scheduling.scheduler import Scheduler

_POINTERS = ("mmlearn.Pointer", "mmlearn.PointerSearch")
# Fields of `System` that are chosen by a top-level key.
_SYSTEM_CHOICES = ("receiver", "combiner")


def instantiate(key: str, node: Mapping[str, Any]) -> Any:
    """The `_target_` of a config node, called with its other keys."""
    factory = target_of(key, node)
    arguments = {name: value for name, value in node.items() if name != "_target_"}
    for name, value in arguments.items():
        arguments[name] = _with_objects(f"{key}.{name}", value) if is_built_in(factory) else value
    return construct(key, factory, arguments)


def _with_objects(key: str, value: Any) -> Any:
    """An argument of a built-in class, with each node in it that has a `_target_` built."""
    if not isinstance(value, dict):
        return value
    if "_target_" in value:
        return instantiate(key, value)
    return {name: _with_objects(f"{key}.{name}", item) for name, item in value.items()}


class Builder:
    """Builds objects, and keeps their `inputs`. It opens each channel file only once."""

    def __init__(self) -> None:
        self.inputs = Inputs()
        self._channels: dict[str, Channels] = {}
        self._notes: list[str] = []
        self._recorded: set[str] = set()

    def notes(self) -> list[str]:
        """What the channels of the scenarios so far have to say, with their warnings."""
        return list(dict.fromkeys(self._notes))

    def instantiate(self, key: str, node: Mapping[str, Any]) -> Any:
        built = instantiate(key, node)
        if repr(node) not in self._recorded:
            self._recorded.add(repr(node))
            self.inputs.add_code(built, target_of(key, node))
            if not isinstance(built, FileChannels):
                self._add_files(key.partition("=")[0], node)
        return built

    def scenario(self, job: Job, device: str | None = None) -> Scenario:
        config = job.config
        channels = self._open(config["channel"])
        system = _system(job, channels)
        source = DropSource(
            system,
            channels,
            beams=config["beams"],
            seed=config["seed"],
            precision=config["precision"],
            device=device or config["device"],
        )
        lists = ("also_score", "metrics", "air", "constraints")
        arguments = [key.name.removeprefix("given_") for key in fields(Scenario)]
        keys = [key for key in arguments if key not in ("source", *lists)]
        parts = {key: self._part(key, config[key]) for key in keys if key in config}
        others = [self._option(job, "scoring", name) for name in config.get("also_score", ())]
        also_score = tuple(self._part("scoring", node) for node in others)
        parts["air"] = [self._air(name, node) for name, node in config["air"].items()]
        parts["constraints"] = config["constraints"]
        scenario = Scenario(source, also_score=also_score, metrics=self._metrics(job), **parts)
        self._notes += [*scenario.source.channels.notes(system), *spread_note(job)]
        doubts = channel_warnings(scenario.source, scenario.csi, scenario.played_slots)
        self._notes += [f"Warning: {text}" for text in doubts]
        return scenario

    def schedulers(self, job: Job, names: Sequence[str]) -> dict[str, Scheduler]:
        return {n: self._scheduler(job, n, self._option(job, "scheduler", n)) for n in names}

    def chosen_schedulers(self, job: Job) -> dict[str, Scheduler]:
        """One scheduler, or a set. A set passes each of its keys to the members that have it."""
        node = dict(job.config["scheduler"])
        names = [*_names("names", node.pop("names", [])), *_names("extra", node.pop("extra", []))]
        # Schedulers chosen on the command line replace a preset's list. The preset's keys that were
        # meant for the list's other members go with it, though a saved config still has them.
        typed = job.typed
        replaced = "_target_" in node or "scheduler.names" in typed or job.configs.saved
        keys = package_defaults("evaluate")["scheduler"] if names and replaced else {}
        spare = {key for key in keys if f"scheduler.{key}" not in typed}
        if "_target_" in node:
            for key in sorted(typed & {"scheduler.names", "scheduler.extra"}):
                raise InputError(f"{key} is for several schedulers, but scheduler= chooses one")
            name = job.choices["scheduler"]
            unused = spare and spare - job.option("scheduler", name).keys()
            return {name: self._scheduler(job, name, {k: node[k] for k in node if k not in unused})}
        if not names:
            raise InputError("scheduler.names is empty")
        shared = {key: value for key, value in node.items() if value is not None}
        members = {name: self._option(job, "scheduler", name) for name in names}
        taken = {key for member in members.values() for key in member}
        taken |= _network_settings(job).keys() if job.config["networks"] else set()
        for key in shared:
            if key not in spare and key not in taken:
                hint = suggestion(key, {*taken, "names", "extra"})
                if takers := {*job.configs.options_with("scheduler", key)} - {"all"}:
                    hint = f". It is a key of {', '.join(sorted(takers))}"
                raise InputError(
                    f"scheduler.{key} is set, but none of {', '.join(names)} takes it{hint}"
                )
        return {
            name: self._scheduler(job, name, member | {k: shared[k] for k in shared if k in member})
            for name, member in members.items()
        }

    def networks(self, job: Job, taken: Collection[str]) -> dict[str, Seeds]:
        """A row for each `+networks.NAME=[checkpoints]`. taken: the names of the other rows."""
        rows = {}
        for name, given in job.config["networks"].items():
            key, paths = f"networks.{name}", given if isinstance(given, list) else [given]
            if not paths or not all(isinstance(path, str) for path in paths):
                raise InputError(f"{key} must be a checkpoint, or a list such as [a.ckpt,b.ckpt]")
            if name in taken:
                raise InputError(f"{key}: a scheduler already has this name, so choose another")
            pointer = self._option(job, "scheduler", "pointer") | _network_settings(job)
            try:
                nodes = [_with_network(job, pointer | {"checkpoint": path}) for path in paths]
                rows[str(name)] = Seeds([self.instantiate(key, node) for node in nodes])
            except InputError as error:
                reason = str(error).removeprefix("scheduler.checkpoint").lstrip(": ")
                raise InputError(f"{key}: {reason}") from None
        return rows

    def _air(self, name: str, node: Any) -> Any:
        if not isinstance(node, dict):
            raise InputError(f"there is no key air.{name}: choose parts with air=[blockage]")
        return self.instantiate(f"air.{name}", node)

    def _metrics(self, job: Job) -> list[Metric]:
        """Those that `metrics` lists, and any file that `objective` or `constraints` names."""
        config = job.config
        limited = config["constraints"] if isinstance(config["constraints"], dict) else ()
        judged_by = [name for name in (config["objective"], *limited) if name is not None]
        names = [*config["metrics"], *(name for name in judged_by if name in job.options("metric"))]
        nodes = {str(name): self._option(job, "metric", name) for name in names}
        return [self.instantiate(f"metric={name}", node) for name, node in nodes.items()]

    def _open(self, node: Config) -> Channels:
        if repr(node) not in self._channels:
            channels = self._channels[repr(node)] = self.instantiate("channel", node)
            name = f"channel.path {node['path']}" if "path" in node else "the channel data"
            self.inputs.add_data(name, channels)
        return self._channels[repr(node)]

    def _option(self, job: Job, group: str, name: str) -> Config:
        """A file that is read by name is not in config.yaml, so a user's counts as an input."""
        node = job.option(group, name)
        if job.configs.users_file(group, name):
            self.inputs.add(f"{group}/{name}.yaml", node)
        return node

    def _add_files(self, key: str, node: Mapping[str, Any]) -> None:
        """Any text in a node may be the path of a file that its object reads, such as weights."""
        for name, value in leaves(node):
            if isinstance(value, str) and os.path.isfile(os.path.expanduser(value)):  # noqa: PTH111, PTH113
                self.inputs.add_file(f"{key}.{name} {value}", value)

    def _part(self, key: str, node: Any) -> Any:
        """A field of `Scenario`. The `name` in its node is there for other files to refer to."""
        if not isinstance(node, dict):
            return node
        name = node.get("name")
        if "name" not in signature(target_of(key, node)).parameters:
            if not isinstance(node.get("name", ""), str):
                raise InputError(f"{key}.name must be text, not {name!r}")
            node = {setting: value for setting, value in node.items() if setting != "name"}
        part = self.instantiate(key, node)
        # The default's name stays where only `_target_` is overridden.
        if key == "scoring" and is_built_in(part) and name not in (None, "aqnm", part.name):
            raise InputError(f"scoring.name chooses nothing. Did you mean scoring={name}?")
        return part

    def _scheduler(self, job: Job, name: str, node: Config) -> Scheduler:
        return self.instantiate(f"scheduler={name}", _with_network(job, node))


def _network_settings(job: Job) -> Config:
    """The keys under `scheduler` that the run sets for the pointer, and so for every network.

    Each network has its own checkpoint. What one scheduler's file says holds for it alone.
    """
    node, pointer = job.config["scheduler"], job.option("scheduler", "pointer")
    file = job.option("scheduler", job.choices["scheduler"])
    keys = (node.keys() & pointer.keys()) - {"_target_", "checkpoint"}
    return {key: node[key] for key in sorted(keys) if node[key] not in (None, file.get(key))}


def spread_note(job: Job) -> list[str]:
    """The choice of fairness changes a default of the channel, which Python's class does not."""
    spread = job.config.get("_snr_spread_db")
    typed = any(key.endswith("snr_spread_db") for key in job.typed)
    if typed or not spread or job.config["channel"].get("snr_spread_db") != spread:
        return []
    return [
        f"fairness=proportional has set channel.snr_spread_db={spread}, so mean SNRs differ. "
        "In Python, give that to the channels yourself."
    ]


def _with_network(job: Job, node: Config) -> Config:
    """A checkpoint only names its class, which is found among the policy files."""
    inner = node.get("scheduler")
    if isinstance(inner, dict):
        return node | {"scheduler": _with_network(job, inner)}
    target = inner if isinstance(inner, str) else node.get("_target_")
    if target in _POINTERS and isinstance(node.get("checkpoint"), str):
        return {"policy": policy_class(job, node["checkpoint"])} | node
    return node


def class_of(key: str, node: Config) -> type[Policy]:
    kind = target_of(key, node)
    if not (isinstance(kind, type) and issubclass(kind, Policy)):
        raise InputError(f"{key}: _target_ {node['_target_']} is not a subclass of mmlearn.Policy")
    return kind


def policy_class(job: Job, checkpoint: str | Path) -> type[Policy] | None:
    """The class to load `checkpoint` with, or None if it is built in.

    A checkpoint only names its class. What is imported is what the user's policy files point to.
    """
    name = read_checkpoint(checkpoint, "scheduler.checkpoint")["architecture"]["name"]
    if name in map(policy_name, BUILT_IN):
        return None
    found: dict[type[Policy], str] = {}
    faults = []
    for option in job.options("policy"):
        try:
            kind = class_of(f"policy/{option}.yaml", job.option("policy", option))
        except InputError as fault:  # Another network's broken file must not stop this one.
            faults.append(f" ({fault})")
            continue
        if policy_name(kind) == name:
            found[kind] = f"policy/{option}.yaml"
    held = f"scheduler.checkpoint: {checkpoint} holds the network {name}"
    if not found:
        raise InputError(
            f"{held}, which no policy/*.yaml has as its _target_: add --config-dir with the folder "
            f"that it was trained with{''.join(faults)}"
        )
    if len(found) > 1:
        raise InputError(
            f"{held}, and {' and '.join(found.values())} have different classes of that name: "
            "leave only one on the config path"
        )
    return next(iter(found))


def _system(job: Job, channels: Channels) -> System:
    """A size left null comes from the channels, or is the paper's as far as they allow."""
    config = job.config
    # For the samples alone, null is a value: it asks for the exact covariance.
    given = {k: v for k, v in config["system"].items() if v is not None or k == "irc_samples"}
    for name in given.keys() & _SYSTEM_CHOICES:
        raise InputError(f"there is no key system.{name}. Did you mean {name}?")
    if "snr_db" in given and isinstance(channels, Sites):
        raise InputError(SETS_THE_SNR.format("system.snr_db"))
    sizes = channels.sizes() | given
    if isinstance(sizes.get("antennas"), int):
        sizes.setdefault("rf_chains", min(System.rf_chains, sizes["antennas"]))
    choices = {name: config[name] for name in _SYSTEM_CHOICES if name in config}
    try:
        return construct("system", System, sizes | choices)
    except InputError as error:
        taken = sizes.keys() - given.keys()
        if isinstance(channels, FileChannels) and any(f"system.{n}" in str(error) for n in taken):
            raise InputError(f"{error}. {channels.origin_of_sizes()}") from None
        raise


def _names(key: str, value: object) -> list[str]:
    if not isinstance(value, list) or not all(isinstance(name, str) for name in value):
        raise InputError(f"scheduler.{key} must be a list of names, such as [css,greedy]")
    return value
