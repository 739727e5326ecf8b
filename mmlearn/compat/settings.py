"""Comparing saved settings with those of a release that has more keys.

A key's default means what was done before the key existed. The defaults are read from the
constructors themselves, so a new key needs no entry here.
"""

import inspect
import re
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import mmlearn
from mmlearn.policy.networks import BUILT_IN


def completed(config: Mapping[str, Any]) -> dict[str, Any]:
    """The settings of a command or of `mmlearn.train`, with the defaults that they leave out."""
    from mmlearn.training.settings import TrainerSettings

    system = _defaults(mmlearn.System)
    top = _defaults(mmlearn.train) | _defaults(mmlearn.Scenario) | _defaults(mmlearn.DropSource)
    top |= {"combiner": system["combiner"]}
    # The class of these two nodes is implied by their key.
    implied = {"system": system, "trainer": _defaults(TrainerSettings)}
    nodes = {key: implied[key] | config[key] for key in implied if type(config.get(key)) is dict}
    if isinstance(config.get("channel"), list):
        # A file's normalisation and notes. Their wording changes, and the data has its own digest.
        normalize, *notes = config["channel"]
        facts = re.findall(r"element_order=\[.*?\]|on \d+ beams", " ".join(notes))
        nodes["channel"] = [normalize, *facts]
    return {key: _completed(value) for key, value in (top | dict(config) | nodes).items()}


def _completed(node: Any) -> Any:
    """A command names a class under `_target_`, and `mmlearn.train` under `name`."""
    if not isinstance(node, Mapping):
        return node
    named = str(node.get("_target_", node.get("name")))
    # A saved file's text is never imported: only our own classes are looked up.
    ours = {name: getattr(mmlearn, name) for name in mmlearn.__all__}
    ours |= {kind.__name__: kind for kind in BUILT_IN}
    kind = ours.get(named.removeprefix("mmlearn."))
    if kind is None:
        return node
    if "arguments" in node:  # A policy, as its checkpoint describes it.
        return {**node, "arguments": _defaults(kind) | node["arguments"]}
    own = {key: value for key, value in node.items() if (key, value) != ("name", named)}
    return _node(kind) | own


def _node(kind: Any) -> dict[str, Any]:
    named = {"name": kind.name} if isinstance(getattr(kind, "name", None), str) else {}
    return {"_target_": f"mmlearn.{kind.__name__}"} | named | _defaults(kind)


def _defaults(kind: Any) -> dict[str, Any]:
    parameters = inspect.signature(kind.__init__ if inspect.isclass(kind) else kind).parameters
    found = {name: p.default for name, p in parameters.items() if p.default is not p.empty}
    for field in fields(kind) if is_dataclass(kind) else ():
        if field.name in found and callable(field.default_factory):
            found[field.name] = field.default_factory()
    return {name: _plain(value) for name, value in found.items()}


def _plain(value: Any) -> Any:
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    if inspect.isfunction(value):
        return {"name": value.__name__}
    if type(value).__module__.startswith("mmlearn."):
        settings = {key: _plain(getattr(value, key, None)) for key in _defaults(type(value))}
        return _node(type(value)) | settings
    return value
