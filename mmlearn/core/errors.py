"""The error for bad input, and the checks that raise it."""

import difflib
import math
import warnings
from collections.abc import Collection, Iterable
from numbers import Integral, Real
from typing import TypeVar

from mmlearn.core.memory import memory_limit

_Value = TypeVar("_Value")


class InputError(ValueError):
    """A setting, file or scheduler output that cannot be used. The message names the cause."""


class InputWarning(UserWarning):
    """Input that runs, but may not mean what its author thinks. The message says what to set."""


def suggestion(word: object, known: Iterable[str], likeness: float = 0.6) -> str:
    """The end of a message about a mistyped word: the nearest known one, if any is near."""
    lowered = {name.lower(): name for name in known}
    nearest = difflib.get_close_matches(str(word).lower(), lowered, 1, likeness)
    return f". Did you mean {lowered[nearest[0]]}?" if nearest else ""


def require_integer(key: str, value: object, minimum: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise InputError(f"{key} must be a whole number of at least {minimum}, not {value!r}")


def require_number(
    key: str, value: object, minimum: float = -math.inf, maximum: float = math.inf
) -> None:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InputError(f"{key} must be a number, not {value!r}")
    if not minimum <= float(value) <= maximum:
        raise InputError(f"{key} must be between {minimum:g} and {maximum:g}, not {value!r}")


def require_boolean(key: str, value: object) -> None:
    if not isinstance(value, bool):
        raise InputError(f"{key} must be true or false, not {value!r}")


def require_choice(key: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(
            f"{key} must be one of {', '.join(choices)}, not {value!r}{suggestion(value, choices)}"
        )


def require_memory(cause: str, size: float) -> None:
    """Refuse work that holds `size` bytes at its peak. cause: the settings, as `key=value`."""
    # Reading the limit takes system calls, which small work should not wait for.
    if size > 2**26 and size > (limit := memory_limit()):
        raise InputError(
            f"{cause} needs about {size / 1e9:,.1f} GB of memory, past this process's limit of "
            f"{limit / 1e9:,.1f} GB"
        )


def require_tuned(name: str, value: _Value | None) -> _Value:
    if value is None:
        raise InputError(f"scheduler.{name} is not set: give it a value, or let `compare` tune it")
    return value


def warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=3)
