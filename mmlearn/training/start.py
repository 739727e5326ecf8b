"""The policy that a run begins with."""

import inspect
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

import torch

from mmlearn.cell.loop import first_known
from mmlearn.cell.scenario import Scenario
from mmlearn.core.errors import InputError, require_memory, warn
from mmlearn.policy.base import Policy
from mmlearn.policy.checkpoint import load_policy, policy_name, read_checkpoint
from mmlearn.policy.inputs import reading_of
from mmlearn.policy.networks import BUILT_IN
from mmlearn.policy.shipped import OVER_TIME, SHIPPED, shipped_checkpoint, shipped_over_time
from mmlearn.runs.inputs import Inputs

# Weights, gradients, Adam's two moments, and a copy for the checkpoint.
_COPIES = 5


def add_start(inputs: Inputs, start_from: str | Path) -> None:
    """A user's checkpoint is an input of the run. Shipped weights are a part of the package."""
    if start_from not in SHIPPED and Path(start_from).expanduser().is_file():
        inputs.add_file("start_from", start_from)


def initial_policy(
    kind: Callable[..., Policy],
    arguments: Mapping[str, Any],
    scenario: Scenario,
    start_from: str | Path | None = None,
    call: Callable[[Mapping[str, Any]], Policy] | None = None,
    typed: Collection[str] = (),
) -> Policy:
    """`kind(**arguments)` with weights that depend on the seed alone, or a checkpoint's.

    A checkpoint brings its own arguments, in place of the constructor's defaults and of the sizes
    (whole numbers) in `arguments`, which come from config files. Any other must agree with it.

    call: makes that call, for a caller that checks the arguments first.
    typed: the arguments that the command line sets, which must agree whatever their value.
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
    if start_from is None:
        _check_arguments_for_training(policy, offered, scenario)
        return policy

    sizes = {key for key, value in arguments.items() if type(value) is int}
    chosen_keys = {*typed, *bound, *(_departures(policy) - sizes)} - offered.keys()
    chosen = {k: v for k, v in policy.arguments_for_checkpoint().items() if k in chosen_keys}
    if start_from == OVER_TIME:
        start_from = shipped_over_time(scenario.has_queues)
    path = shipped_checkpoint(str(start_from)) if start_from in SHIPPED else Path(start_from)
    return _earlier_policy(type(policy), chosen, offered, path, reading_of(scenario))


def _departures(policy: Policy) -> set[str]:
    """The arguments that it was built with, other than its constructor's defaults."""
    defaults = {key: each.default for key, each in _parameters(type(policy)).items()}
    return {k for k, value in policy.arguments_for_checkpoint().items() if value != defaults.get(k)}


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


def _earlier_policy(
    kind: type[Policy], chosen: Mapping[str, Any], offered: Mapping[str, Any], path: Path, csi: str
) -> Policy:
    """The checkpoint's network, which must be of this kind or its forerunner.

    It has the arguments that it was trained with, and those that were `chosen` must agree.
    """
    name, held = policy_name(kind), read_checkpoint(path, "start_from")["architecture"]
    loaded = next((each for each in BUILT_IN if policy_name(each) == held["name"]), None)
    if name != held["name"] and getattr(loaded, "successor_name", None) != name:
        raise InputError(f"start_from holds the network {held['name']}, but policy is {name}")
    for key, value in held["arguments"].items():
        if key != "seed" and chosen.get(key, value) != value:
            raise InputError(
                f"start_from has policy.{key}={value}, and its weights do not fit "
                f"policy.{key}={chosen[key]}: set it to {value}, or train from scratch"
            )
        # The shipped weights do without the headroom, though they have met power control.
        as_good = [value, [*value, "headroom_db"]] if isinstance(value, list) else [value]
        if offered.get(key) and offered[key] not in as_good:
            warn(
                f"start_from has policy.{key}={value}, and keeps that. A network trained from "
                f"scratch in this scenario would have policy.{key}={offered[key]}"
            )
    earlier = load_policy(path, "start_from", kind if held["name"] == name else None)
    if earlier.csi != csi:
        earlier.policy.ignore_hints()
    return earlier.policy
