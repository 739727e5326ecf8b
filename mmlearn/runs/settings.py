"""Reading the settings that an earlier release stored, in a folder, result file or checkpoint.

A new key needs no entry here, as long as its default means what was done before it came.
A default or a preset that changes does need one.
"""

import inspect
import pkgutil
from collections.abc import Mapping
from dataclasses import MISSING, fields, is_dataclass
from typing import Any

from mmlearn.cell.scenario import Scenario
from mmlearn.channels.source import DropSource
from mmlearn.core.system import System

_NETWORKS = "mmlearn.policy.networks"
# The only network of format 1, whose configs therefore do not name it.
_FIRST_POLICY = f"{_NETWORKS}.for_old_checkpoints.formula_pointer.FormulaPointer"

RENAMED_TARGETS = {
    f"{_NETWORKS}.pointer.network.PointerNetwork": "mmlearn.PointerNetwork",
    f"{_NETWORKS}.attention_model.AttentionModel": "mmlearn.AttentionModel",
    f"{_NETWORKS}.lstm_pointer.LSTMPointer": "mmlearn.LSTMPointer",
    f"{_NETWORKS}.cell.CellNetwork": "mmlearn.CellNetwork",
    "mmlearn.training.losses.Imitation": "mmlearn.Imitation",
    "mmlearn.training.losses.Reinforce": "mmlearn.Reinforce",
    "mmlearn.training.losses.Relaxed": "mmlearn.Relaxed",
    "mmlearn.training.rewards.weighted_sum_rate": "mmlearn.weighted_sum_rate",
}
# The targets and choices that have no successor, each with what to say of it.
REMOVED = dict.fromkeys(
    (
        "mmlearn.training.hindsight.Hindsight",
        "loss=hindsight",
        "policy=cell",
        "recipe=pointer_cell",
    ),
    "loss=hindsight has been removed, and with it policy=cell and recipe=pointer_cell. Their "
    "checkpoints still run as scheduler.checkpoint. To train over time, use "
    "recipe=pointer_deadlines in a new output_dir",
)
# Up to format 5, nothing played a warm-up.
NO_WARM_UP = {"warm_up_slots": 0, "long_run_reward": False}
# The defaults that have changed, each with the value that it had.
EARLIER_DEFAULTS = {
    "settling_slots": 0,
    **{f"trainer.{key}": value for key, value in NO_WARM_UP.items()},
    "trainer.learning_rate": 0.007,
    "channel.exact_interferers": 32,
    "system.carrier_hz": 28e9,
    "policy._target_": _FIRST_POLICY,
    "references": ["css", "greedy"],
    "plot.figures": ["sum_rate", "difference"],
    "scheduler.names": [
        *("random", "rbf", "mbas", "sus", "chordal", "css", "greedy", "swap", "formula"),
        *("pointer", "pointer_search", "bound"),
    ],
}
# The keys in which our presets have changed. The others still tell one preset from another.
CHANGED_IN_PRESETS = {
    "experiment": (
        *("drops", "tuning_drops", "timed_drops", "slots", "settling_slots", "sweep", "variants"),
        *("scheduler", "reference", "csi", "link", "scoring", "also_score", "plot.figures"),
    ),
    "experiment=sites": ("system", "plot"),
    "recipe": ("trainer", "vary", "weighted_share", "start_from", "loss.entropy_bonus"),
}


def renamed(node: Any) -> Any:
    """A config, or a node of one, with today's name for each `_target_` and today's keys."""
    if not isinstance(node, Mapping):
        return node
    if node.get("_target_") == "baselines.Index" and node.get("hold_slots", 0) is None:
        # Up to format 5, the index could be tuned to hold its senders.
        node = {key: value for key, value in node.items() if key != "hold_slots"}
    return {
        key: RENAMED_TARGETS.get(str(value), value) if key == "_target_" else renamed(value)
        for key, value in node.items()
    }


def upgraded(config: Mapping[str, Any]) -> dict[str, Any]:
    """An earlier release's config.yaml, with what it left unsaid where today's default differs."""
    config = {"settling_slots": 0} | renamed(config)
    if "trainer" in config:
        config["trainer"] = NO_WARM_UP | config["trainer"]
    # A command names a class under `_target_`, and `mmlearn.train` under `name`.
    if "policy" in config and not config["policy"].keys() & {"_target_", "name"}:
        config["policy"] = {"_target_": _FIRST_POLICY} | config["policy"]
    return config


def completed(config: Mapping[str, Any]) -> dict[str, Any]:
    """The settings of a command or of `mmlearn.train`, with the defaults that they leave out."""
    system = _defaults(System)
    top = _defaults(Scenario) | _defaults(DropSource) | {"combiner": system["combiner"]}
    # The default follows the system, and a command stores the number.
    top["power"]["bandwidth_hz"] = system["bandwidth_hz"]
    whole = top | dict(config) | {"system": system | config.get("system", {})}
    return {key: _completed(value) for key, value in whole.items()}


def _completed(node: Any) -> Any:
    if not isinstance(node, Mapping):
        return node
    named = str(node.get("_target_", node.get("name")))
    # A stored file's text is never imported: only the package's public classes are looked up.
    kind = vars(pkgutil.resolve_name("mmlearn")).get(named.removeprefix("mmlearn."))
    if not inspect.isclass(kind):
        return node
    if "arguments" in node:  # A policy, as its checkpoint describes it.
        return {**node, "arguments": _defaults(kind) | node["arguments"]}
    own = {key: value for key, value in node.items() if (key, value) != ("name", named)}
    return _node(kind) | own


def _node(kind: Any) -> dict[str, Any]:
    named = {"name": kind.name} if isinstance(getattr(kind, "name", None), str) else {}
    return {"_target_": f"mmlearn.{kind.__name__}"} | named | _defaults(kind)


def _defaults(kind: Any) -> dict[str, Any]:
    """Those of a class's constructor, as a config would give them."""
    if is_dataclass(kind):
        made = {f.name: f.default_factory() for f in fields(kind) if callable(f.default_factory)}
        found = {f.name: f.default for f in fields(kind) if f.default is not MISSING} | made
    else:
        parameters = inspect.signature(kind.__init__).parameters
        found = {name: p.default for name, p in parameters.items() if p.default is not p.empty}
    return {name: _plain(value) for name, value in found.items()}


def _plain(value: Any) -> Any:
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    if type(value).__module__.startswith("mmlearn."):
        settings = {key: _plain(getattr(value, key, None)) for key in _defaults(type(value))}
        return _node(type(value)) | settings
    return value
