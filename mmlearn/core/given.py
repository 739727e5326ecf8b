"""Settings that follow from others unless they are given, such as a scenario's objective.

Such a setting `x` is two things. The dataclass field `given_x` is what the user gave, or None, and
the property `x` is the value that holds. `dataclasses.replace` hands on only the fields, so a value
that was given stays, and any other is worked out anew.
"""

import inspect
from abc import ABCMeta
from collections.abc import Callable
from functools import wraps
from typing import Any

_GIVEN = "given_"


class KeepsWhatWasGiven(ABCMeta):
    """Lets a dataclass take its field `given_x` under the keyword `x`.

    It is a metaclass, because `@dataclass` writes a new `__init__` for each of a user's subclasses.
    """

    def __setattr__(cls, name: str, value: Any) -> None:
        super().__setattr__(name, _with_short_keywords(value) if name == "__init__" else value)


def is_given(settings: Any, name: str) -> bool:
    """Whether the user has set it, by an argument or in a subclass."""
    definitions = [kind for kind in type(settings).__mro__ if name in vars(kind)]
    return getattr(settings, _GIVEN + name) is not None or len(definitions) > 1


def _with_short_keywords(init: Callable[..., None]) -> Callable[..., None]:
    signature = inspect.signature(init)
    fields = signature.parameters
    # A subclass may have made `x` itself a field, and then keeps that keyword.
    short = {name: name.removeprefix(_GIVEN) for name in fields if name.startswith(_GIVEN)}
    short = {name: keyword for name, keyword in short.items() if keyword not in fields}

    @wraps(init)
    def translating(self: Any, *arguments: Any, **keywords: Any) -> None:
        for name, keyword in short.items():
            if keyword in keywords:
                keywords[name] = keywords.pop(keyword)
        init(self, *arguments, **keywords)

    shown = [field.replace(name=short.get(name, name)) for name, field in fields.items()]
    vars(translating)["__signature__"] = signature.replace(parameters=shown)
    return translating
