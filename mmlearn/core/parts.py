"""What holds for every replaceable part: what a subclass writes takes effect, or is refused."""

import inspect
from collections.abc import Iterable
from dataclasses import MISSING, fields, is_dataclass
from typing import Any

import numpy as np

from mmlearn.core.errors import InputError, warn

PACKAGES = ("mmlearn", "baselines")


def is_built_in(definition: Any) -> bool:
    """Whether a class, its instance or a function comes with this package.

    Ours never work in place, so they are spared the copies that a user's part is shown.
    """
    return str(getattr(definition, "__module__", "")).partition(".")[0] in PACKAGES


def overrides(part: Any, name: str) -> bool:
    """Whether it is a user's class that gives `part` this method or attribute.

    A built-in class asks this about itself, before a shortcut that would pass the method by.
    """
    owner = next((kind for kind in type(part).__mro__ if name in kind.__dict__), None)
    return owner is not None and not is_built_in(owner)


def name_after_class(kind: Any) -> None:
    """Give a subclass that states no `name` its class's, for the messages and result files."""
    if not hasattr(kind, "name") and "name" not in kind.__annotations__:
        kind.name = kind.__name__


def refuse_skipped_methods(part: Any, names: Iterable[str], instead: str) -> None:
    """Refuse an override of any of `names`, in whose place the built-in method `instead` works.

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


def refuse_hidden_settings(part: Any) -> None:
    """Refuse a subclass's plain `speed_kmh = 30` that the constructor hides behind its default."""
    kind = type(part)
    for name, default in () if is_built_in(kind) else _defaults(kind).items():
        stated = getattr(kind, name) if overrides(part, name) else default
        if stated is default or inspect.isdatadescriptor(stated):
            continue
        held: Any = getattr(part, name, None)
        if np.array_equal(held, default) and not np.array_equal(stated, default):
            raise InputError(
                f"{kind.__name__} sets {name} = {stated!r} in its class, where the constructor's "
                f"default {default!r} hides it. Pass {name}= to the constructor"
            )


def _defaults(kind: type) -> dict[str, Any]:
    if not is_dataclass(kind):
        return {name: each.default for name, each in inspect.signature(kind).parameters.items()}
    return {
        each.name: each.default if each.default_factory is MISSING else each.default_factory()
        for each in fields(kind)
    }
