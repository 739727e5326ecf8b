"""From a resolved config to the objects that it describes."""

import inspect
import sys
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.utils import get_object

from mmlearn.cli.app import Config, load_option
from mmlearn.data.channels import Channels
from mmlearn.data.source import DropSource
from mmlearn.errors import InputError
from mmlearn.evaluation.runner import Scenario
from mmlearn.scheduler import Scheduler
from mmlearn.system import System


def construct(key: str, factory: Callable[..., Any], arguments: Mapping[str, Any]) -> Any:
    """Call `factory`, naming the config key if the arguments do not fit it."""
    try:
        inspect.signature(factory).bind(**arguments)
    except TypeError as error:
        raise InputError(f"{key}: {error}") from None
    return factory(**arguments)


def instantiate(key: str, node: Mapping[str, Any]) -> Any:
    """The `_target_` of a config node, called with its other keys."""
    if "_target_" not in node:
        raise InputError(f"{key} has no _target_")
    try:
        factory = get_object(node["_target_"])
    except (ImportError, ValueError) as error:
        raise InputError(
            f"{key}: cannot import _target_ {node['_target_']}: {error.__cause__ or error}"
        ) from None
    return construct(key, factory, {name: v for name, v in node.items() if name != "_target_"})


class ScenarioBuilder:
    """Builds scenarios, opening and checking each channel file only once."""

    def __init__(self) -> None:
        self.channels: dict[str, Channels] = {}

    def __call__(self, config: Config, device: str | None = None) -> Scenario:
        identity = repr(config["channel"])
        if identity not in self.channels:
            self.channels[identity] = instantiate("channel", config["channel"])
        channels = self.channels[identity]
        source = DropSource(
            _system(config, channels),
            channels,
            beams=config["beams"],
            seed=config["seed"],
            precision=config["precision"],
            device=device or config["device"],
        )
        nodes = {key: node for key, node in config.items() if key in ("fairness", "scoring")}
        # csi.name is there for the schedulers' files to refer to.
        nodes["csi"] = {key: value for key, value in config["csi"].items() if key != "name"}
        return Scenario(source, **{key: instantiate(key, node) for key, node in nodes.items()})

    def notes(self) -> list[str]:
        return [note for channels in self.channels.values() for note in channels.notes()]


def _system(config: Config, channels: Channels) -> System:
    """A size left null comes from the channels, or is the paper's as far as they allow."""
    given = {name: value for name, value in config["system"].items() if value is not None}
    sizes = channels.sizes() | given
    if isinstance(sizes.get("antennas"), int):
        sizes.setdefault("rf_chains", min(System.rf_chains, sizes["antennas"]))
    return construct("system", System, sizes | {"receiver": config["receiver"]})


def build_schedulers(config: Config) -> dict[str, Scheduler]:
    """One scheduler, or a set. A set passes each key that it holds to the members that have it."""
    node = dict(config["scheduler"])
    names = [*_names("names", node.pop("names", [])), *_names("extra", node.pop("extra", []))]
    if "_target_" in node:
        # One scheduler chosen on the command line replaces a preset's list.
        name = HydraConfig.get().runtime.choices["scheduler"]
        return {name: _scheduler(name, node)}
    shared = {key: value for key, value in node.items() if value is not None}
    members = {name: load_option("scheduler", name, config) for name in names}
    for key in shared:
        if not any(key in member for member in members.values()):
            raise InputError(f"scheduler.{key} is set, but none of {', '.join(names)} takes it")
    return {
        name: _scheduler(name, member | {key: shared[key] for key in shared if key in member})
        for name, member in members.items()
    }


def named_schedulers(names: Sequence[str], config: Config) -> dict[str, Scheduler]:
    return {name: _scheduler(name, load_option("scheduler", name, config)) for name in names}


def _names(key: str, value: object) -> list[str]:
    if not isinstance(value, list):
        raise InputError(f"scheduler.{key} must be a list, such as [css,greedy]")
    return value


def _scheduler(name: str, node: Config) -> Scheduler:
    # A user's class may lie in the working folder, or beside or in its config folder.
    folders = [Path.cwd()]
    for source in HydraConfig.get().runtime.config_sources:
        if source.provider == "command-line":
            folders += [Path(source.path), Path(source.path).parent]
    sys.path.extend(str(folder) for folder in folders if str(folder) not in sys.path)
    return instantiate(f"scheduler={name}", node)
