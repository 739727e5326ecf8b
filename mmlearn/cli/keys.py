"""One check for every key: it must be known, and its value of the kind that its taker declares.

A key at the top of a config has the kind of its default. A key within a node has the kind in the
annotation of the constructor that takes it, and that constructor checks its range.
"""

import inspect
import logging
import os
import warnings
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from types import NoneType, UnionType
from typing import Any, Union, get_args, get_origin

from hydra.utils import get_object

from mmlearn.core.errors import InputError, InputWarning, suggestion
from mmlearn.core.parts import is_built_in
from mmlearn.runs.settings import REMOVED, RENAMED_TARGETS

# `get_object` would log each error as well as raise it.
logging.getLogger("hydra.utils").addFilter(lambda line: line.funcName != "get_object")

_WORDS: dict[type, str] = {
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    str: "text",
    list: "a list in brackets",
    dict: "a mapping in braces",
    NoneType: "null",
}


class UnknownKeyError(InputError):
    """It keeps the key, so that whoever knows the config files can say which option has it."""

    def __init__(self, message: str, key: str = "") -> None:
        super().__init__(message)
        self.key = key


def unknown_key(key: str, known: Iterable[str]) -> UnknownKeyError:
    """The nearest key may be in another node, as `bits` is."""
    known = list(known)
    last = key.rpartition(".")[2]
    siblings = {name.rpartition(".")[2]: name for name in known if _node(name) == _node(key)}
    hint = suggestion(key, [name for name in known if name.rpartition(".")[2] == last], 0)
    if near := suggestion(last, siblings):
        hint = hint or near.replace("mean ", f"mean {_node(key)}", 1)
    return UnknownKeyError(f"there is no key {key}{hint or suggestion(key, known, 0.8)}", key)


def checked_top_level(
    config: Mapping[str, Any],
    defaults: Mapping[str, Any],
    added: Collection[str],
    other_keys: Callable[[], Collection[str]],
) -> dict[str, Any]:
    """`config`, with the defaults that it lacks.

    An unknown key is a label, unless it is mistyped, holds settings or belongs within a node, as
    `bits` does. added: the unknown keys of the command line, which are labels on purpose.
    other_keys: gives the keys of the options that are not chosen.
    """
    for key in sorted(map(str, config.keys() - defaults.keys())):
        # The file of fairness=proportional serves both commands, and gives evaluation its drops.
        if key.startswith("_") or (key == "drops" and key not in added):
            continue
        known = [name for name in all_keys(defaults) if not name.startswith("plot.")]
        known += sorted(other_keys())
        misplaced = key != "name" and any(name.endswith(f".{key}") for name in known)
        if misplaced or isinstance(config.get(key), dict) or suggestion(key, defaults, 0.8):
            raise unknown_key(key, known)
        if key not in added:
            message = f"{key} is no setting, so it is only a label. To say so, name it _{key}"
            warnings.warn(message, InputWarning, stacklevel=1)
    checked = dict(config)
    for key, default in defaults.items():
        value = config.get(key, default)
        kinds = {type(default)} if default is not None else {type(value)}
        checked[key] = _conformed(key, _whole(value), kinds | {int} if float in kinds else kinds)
    return checked


def target_of(key: str, node: Mapping[str, Any]) -> Any:
    """What a node's `_target_` names, not yet called."""
    target = node.get("_target_")
    if not isinstance(target, str):
        raise InputError(f"{key} has no _target_")
    if target in REMOVED:
        raise InputError(REMOVED[target])
    try:
        found = get_object(RENAMED_TARGETS.get(target, target))
    except (ImportError, ValueError) as error:
        reason = " ".join(str(error.__cause__ or error).split())
        raise InputError(f"{key}: cannot import _target_ {target}: {reason}") from None
    if not callable(found):
        raise InputError(f"{key}: _target_ {target} is not a class or a function")
    return found


def construct(key: str, factory: Callable[..., Any], arguments: Mapping[str, Any]) -> Any:
    """Call `factory` with a config node, naming the key that does not fit it."""
    node = key.partition("=")[0]
    signature = inspect.signature(factory)
    with suppress(NameError, AttributeError, TypeError, SyntaxError):
        signature = inspect.signature(factory, eval_str=True)
    parameters = signature.parameters
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    checked = dict(arguments)
    for name, value in arguments.items():
        if name in parameters:
            kinds = _kinds(parameters[name].annotation)
            # A user's annotations may be loose, so only two slips are caught: `no` and `1e3`.
            if is_built_in(factory):
                value = _whole(value) if kinds & {int, float} else value
                checked[name] = _conformed(f"{node}.{name}", value, kinds)
            elif kinds - {NoneType} == {int}:
                checked[name] = _whole(value)
            elif kinds - {NoneType} == {bool}:
                checked[name] = _conformed(f"{node}.{name}", value, {bool, NoneType})
        elif not takes_any:
            error = unknown_key(f"{node}.{name}", (f"{node}.{known}" for known in parameters))
            raise error if key == node else UnknownKeyError(f"{key}: {error}", error.key)
    try:
        signature.bind(**checked)
    except TypeError as error:
        raise InputError(f"{key}: {error}") from None
    return factory(**checked)


def all_keys(node: Mapping[str, Any], prefix: str = "") -> Iterable[str]:
    for name, value in node.items():
        yield f"{prefix}{name}"
        if isinstance(value, Mapping):
            yield from all_keys(value, f"{prefix}{name}.")


def _node(key: str) -> str:
    return "".join(key.rpartition(".")[:2])


def _whole(value: Any) -> Any:
    """1e3 is read as a float."""
    whole = isinstance(value, float) and value.is_integer() and abs(value) < 2**63
    return int(value) if whole else value


def _kinds(annotation: Any) -> set[type]:
    """The types of config value that an annotation allows. `object` stands for any other."""
    if get_origin(annotation) in (Union, UnionType):
        return {kind for member in get_args(annotation) for kind in _kinds(member)}
    origin = get_origin(annotation) or annotation
    if origin in _WORDS:
        return {origin}
    for base, kind in ((os.PathLike, str), (Mapping, dict), (Sequence, list)):
        if inspect.isclass(origin) and issubclass(origin, base):
            return {kind}
    return {object}


def _conformed(key: str, value: Any, kinds: set[type]) -> Any:
    kind = list if isinstance(value, tuple) else type(value)
    # Whether a number is whole, or may be inf, is a matter of its range.
    if kind in kinds or object in kinds or (kind in (int, float) and kinds & {int, float}):
        return value
    if bool in kinds and kind is int and value in (0, 1):
        return bool(value)
    if str in kinds and kind in (int, float):
        return str(value)
    wanted = " or ".join(word for known, word in _WORDS.items() if known in kinds)
    shown = (
        {True: "true", False: "false", None: "null"}[value] if kind in (bool, NoneType) else None
    )
    lacks_brackets = list in kinds and kind is str and not kinds & {int, float}
    example = f". Did you mean '{key}=[{value}]'?" if lacks_brackets else ""
    raise InputError(f"{key} must be {wanted}, not {shown or repr(value)}{example}")
