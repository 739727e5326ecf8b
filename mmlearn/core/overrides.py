"""What a subclass writes takes effect, or is refused with the reason."""

import inspect
from collections.abc import Callable
from dataclasses import MISSING
from typing import Any, TypeVar

import numpy as np

from mmlearn.core.errors import InputError
from mmlearn.core.parts import is_built_in

_Method = TypeVar("_Method", bound=Callable[..., Any])


def overrides(part: object, name: str) -> bool:
    """Whether a user's class gives the part its attribute of this name."""
    owner = next(kind for kind in type(part).__mro__ if name in vars(kind))
    return not is_built_in(owner)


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
