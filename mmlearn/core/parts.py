"""What holds for every replaceable part, whether it is ours or a user's."""

from typing import Any

PACKAGES = ("mmlearn", "baselines")


def is_built_in(definition: Any) -> bool:
    """Whether a class, its instance or a function comes with this package."""
    return str(getattr(definition, "__module__", "")).partition(".")[0] in PACKAGES


def departs_from(part: Any, base: type, method: str) -> bool:
    """Whether a part has another method of this name than the class `base` has."""
    return getattr(type(part), method) is not getattr(base, method)


def name_after_class(kind: Any) -> None:
    """Give a subclass that states no `name` its class's, for the messages and result files."""
    if not hasattr(kind, "name") and "name" not in kind.__annotations__:
        kind.name = kind.__name__
