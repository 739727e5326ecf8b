"""The policy that a run begins with."""

import inspect
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import torch

from mmlearn.cell.loop import first_known
from mmlearn.cell.scenario import Scenario
from mmlearn.compat.configs import shipped_then
from mmlearn.core.errors import InputError, require_memory
from mmlearn.core.overrides import warn
from mmlearn.policy.base import Policy
from mmlearn.policy.checkpoint import load_policy, policy_name, read_checkpoint
from mmlearn.policy.inputs import reading_of
from mmlearn.policy.networks import BUILT_IN
from mmlearn.policy.shipped import SHIPPED, shipped_checkpoint

# Weights, gradients, Adam's two moments, and a copy for the checkpoint.
_COPIES = 5


def start_path(start_from: str | Path, begun_in: int | None = None) -> Path:
    """A checkpoint's path, or the name of the weights shipped when the run's folder was begun."""
    if start_from not in SHIPPED:
        return Path(start_from)
    return shipped_then(shipped_checkpoint(str(start_from)), begun_in)


def initial_policy(
    kind: Callable[..., Policy],
    arguments: Mapping[str, Any],
    scenario: Scenario,
    start_from: str | Path | None = None,
    call: Callable[[Mapping[str, Any]], Policy] | None = None,
) -> Policy:
    """`kind(**arguments)` with weights that depend on the seed alone, or a checkpoint's.

    call: makes that call, for a caller that checks the arguments first.
    """
    call = call or (lambda given: kind(**given))
    seed = scenario.source.seed
    bound = getattr(kind, "keywords", {})
    if "seed" in _parameters(kind) and "seed" not in bound:
        arguments = {"seed": seed, **arguments}
    offered = _from_scenario(kind, {**bound, **arguments}, scenario)
    arguments = {**arguments, **offered}
    with torch.random.fork_rng(devices=[]):
        _check_size(call, arguments)
        torch.default_generator.manual_seed(seed)
        policy = call(arguments)
    if not isinstance(policy, Policy):
        raise InputError(f"policy must be an mmlearn.Policy, not {type(policy).__name__}")
    _check_arguments_for_training(policy, offered, scenario)
    if start_from is None:
        return policy
    return _earlier_policy(policy, start_path(start_from), reading_of(scenario))


def _from_scenario(kind: Any, given: Mapping[str, Any], scenario: Scenario) -> dict[str, Any]:
    """The `arguments_for_training` of a class, or of a partial of one, that were not given."""
    ask = getattr(getattr(kind, "func", kind), "arguments_for_training", None)
    if ask is None:
        return {}
    parameters = _parameters(kind)
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    return {
        key: value
        for key, value in ask(first_known(scenario)).items()
        if given.get(key) is None and (takes_any or key in parameters)
    }


def _check_arguments_for_training(
    policy: Policy, offered: Mapping[str, Any], scenario: Scenario
) -> None:
    """They cannot reach an instance, a function's policy, or a constructor that lacks them."""
    built_with = policy.arguments_for_checkpoint()
    for key, value in policy.arguments_for_training(first_known(scenario)).items():
        # A subclass may name the fields itself, in its call of the base class's constructor.
        is_read = isinstance(value, list) and all(name in policy.needs for name in value)
        if value is not None and not is_read and key not in offered and built_with.get(key) is None:
            kind = type(policy).__name__
            warn(
                f"{kind}.arguments_for_training asks for {key}={value}, but it was built without: "
                f"give train the class, with a constructor that takes {key}"
            )


def _parameters(kind: Callable[..., Policy]) -> Mapping[str, inspect.Parameter]:
    """A class's own signature may be that of `Policy.__new__`, which takes anything."""
    return inspect.signature(kind.__init__ if isinstance(kind, type) else kind).parameters  # type: ignore[misc]


def _check_size(call: Callable[..., Policy], arguments: Mapping[str, Any]) -> None:
    try:
        with torch.device("meta"):
            size = sum(weights.nbytes for weights in call(arguments).parameters())
    except Exception:  # A constructor may need real values, and a true fault shows again anyway.
        return
    keys = ", ".join(f"policy.{key}={value}" for key, value in arguments.items() if key != "seed")
    require_memory(keys or "the policy", _COPIES * size)


def _earlier_policy(wanted: Policy, path: Path, csi: str) -> Policy:
    """The checkpoint's network, which must be the one asked for or its forerunner."""
    name, arguments = policy_name(type(wanted)), wanted.arguments_for_checkpoint()
    held = read_checkpoint(path, "start_from")["architecture"]
    differing = {
        key: value
        for key, value in held["arguments"].items()
        if key != "seed" and arguments.get(key, value) != value
    }
    loaded = next((kind for kind in BUILT_IN if policy_name(kind) == held["name"]), None)
    if name != held["name"] and getattr(loaded, "successor_name", None) != name:
        raise InputError(f"start_from holds the network {held['name']}, but policy is {name}")
    if differing:
        keys = ", ".join(f"policy.{key}={value}" for key, value in differing.items())
        raise InputError(f"start_from has {keys}, which policy does not match")
    earlier = load_policy(path, "start_from", type(wanted) if held["name"] == name else None)
    if earlier.csi != csi:
        earlier.policy.ignore_hints()
    return earlier.policy
