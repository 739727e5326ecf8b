"""Running again from a config.yaml, or from any other main file that has no defaults list.

Such a file spells out every part, and no longer says which options they came from. So each part
is traced to the nearest option of its group, and only what differs from those options is kept.
A variant, a sweep or the command line then changes the config as it changed the first run's.
"""

from collections.abc import Mapping
from typing import Any

from mmlearn.cli.app import Config
from mmlearn.report.results import leaves

_ABSENT = object()


def nearest_option(node: Any, options: Mapping[str, Any]) -> str:
    """The option that needs the fewest changes to become `node`. options: the node of each."""
    if not isinstance(node, dict):
        return str(node)
    settings = dict(leaves(node))

    def distance(name: str) -> tuple[bool, int, int]:
        own = dict(leaves(options[name]))
        other_class = own.get("_target_") != settings.get("_target_")
        changed = sum(own.get(key, _ABSENT) != value for key, value in settings.items())
        return other_class, len(own.keys() - settings.keys()), changed

    return min((name for name in options if isinstance(options[name], dict)), key=distance)


def differences(saved: Config, composed: Config, references: bool = True) -> Config:
    """The settings of `saved` that `composed` lacks, or has with another value.

    references: whether to include those that `composed` has as an interpolation.
    """
    differing = {}
    for key, value in saved.items():
        held = composed.get(key, _ABSENT)
        if isinstance(value, dict) and isinstance(held, dict):
            if within := differences(value, held, references):
                differing[key] = within
        elif value != held and (references or "${" not in str(held)):
            differing[key] = value
    return differing
