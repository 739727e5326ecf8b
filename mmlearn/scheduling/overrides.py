"""What a user's subclass writes: keeping it, or saying so where it would have no effect."""

import inspect
import warnings
from collections.abc import Iterable
from typing import Any

from mmlearn.core.errors import InputError, InputWarning
from mmlearn.core.parts import is_built_in


def overrides(part: Any, name: str) -> bool:
    """Whether it is a user's class that gives `part` this method or attribute."""
    owner = next((kind for kind in type(part).__mro__ if name in vars(kind)), None)
    return owner is not None and not is_built_in(owner)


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
