"""What a subclass writes takes effect, or is named in an error or a warning.

A part of a scenario is refused. A scheduler, network or loss mostly gets a warning, since the
user's own program may call what mmlearn does not.
"""

import inspect
import warnings
from collections.abc import Callable, Iterable
from dataclasses import MISSING
from typing import Any, TypeVar

import numpy as np

from mmlearn.core.errors import InputError, InputWarning
from mmlearn.core.parts import is_built_in

_Method = TypeVar("_Method", bound=Callable[..., Any])


def overrides(part: Any, name: str) -> bool:
    """Whether it is a user's class that gives `part` this method or attribute."""
    owner = next((kind for kind in type(part).__mro__ if name in vars(kind)), None)
    return owner is not None and not is_built_in(owner)


def never_calls(skipped: Callable[..., Any], advice: str) -> Callable[[_Method], _Method]:
    """Mark a built-in method that works without another, which a subclass might expect it to call.

    The mark goes with the method, so a subclass that replaces both is not refused.
    """

    def mark(method: _Method) -> _Method:
        vars(method)["never_calls"] = skipped, advice
        return method

    return mark


def refuse_ignored(part: object) -> None:
    """Refuse a part whose class has a method or a setting that would have no effect."""
    if not is_built_in(type(part)):
        _refuse_skipped_methods(part)
        _refuse_hidden_settings(part)


def _refuse_skipped_methods(part: object) -> None:
    for _, caller in inspect.getmembers_static(type(part), inspect.isfunction):
        if "never_calls" not in vars(caller):
            continue
        skipped, advice = vars(caller)["never_calls"]
        name = skipped.__name__
        if overrides(part, name) and _can_stand_for(getattr(part, name), skipped):
            raise InputError(
                f"{type(part).__name__}.{name} would never be called, since the built-in "
                f"{caller.__name__} works without it. {advice}"
            )


def _can_stand_for(own: Any, method: Callable[..., Any]) -> bool:
    """One that cannot take the method's arguments only shares its name."""
    _, *arguments = inspect.signature(method).parameters
    try:
        inspect.signature(own).bind(*arguments)
    except TypeError:
        return False
    return True


def _refuse_hidden_settings(part: object) -> None:
    """A dataclass's `__init__` hides a subclass's plain `speed_kmh = 30` behind its own default."""
    kind = type(part)
    for name, setting in getattr(kind, "__dataclass_fields__", {}).items():
        stated = getattr(kind, name, setting.default)
        if stated is setting.default or inspect.isdatadescriptor(stated):
            continue
        make = setting.default_factory
        default = setting.default if make is MISSING else make()
        if np.array_equal(getattr(part, name), default) and not np.array_equal(stated, default):
            raise InputError(
                f"{kind.__name__} sets {name} = {stated!r} in its class, where the inherited "
                f"default {default!r} hides it. Pass {name}= as an argument, or make "
                f"{kind.__name__} a dataclass and give {name} a type"
            )


def with_declared_needs(part: Any, needs: Iterable[str]) -> tuple[str, ...]:
    """The `needs` that a built-in class works out, and any that a user's subclass declares."""
    declared = type(part).needs if overrides(part, "needs") else ()
    return tuple(dict.fromkeys((*needs, *declared)))


def check_skipped_methods(part: Any, names: Iterable[str], instead: str) -> None:
    """Refuse an override of any of `names`, in whose place the method `instead` is called.

    A user's own `instead` may call it in some roundabout way, so that gets only a warning.
    """
    kind = type(part).__name__
    for name in names:
        if not (overrides(part, name) and inspect.isroutine(getattr(part, name))):
            continue
        message = f"mmlearn never calls {kind}.{name}: do that work in {kind}.{instead}"
        if not overrides(part, instead):
            raise InputError(message)
        code = getattr(inspect.unwrap(getattr(part, instead)), "__code__", None)
        if code is None or name not in code.co_names:
            warn(message)


def check_hidden_settings(part: Any) -> None:
    """Warn of a subclass's class attribute that the default of a built-in constructor hides."""
    kind = type(part)
    if overrides(part, "__init__"):
        return
    for name, parameter in inspect.signature(kind.__init__).parameters.items():
        default = parameter.default
        is_at_default = name in vars(part) and vars(part)[name] is default
        if is_at_default and overrides(part, name) and repr(getattr(kind, name)) != repr(default):
            warn(
                f"the class attribute {kind.__name__}.{name} is hidden by the constructor's "
                f"{name}={default}: give the value to the constructor"
            )


def warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=3)
