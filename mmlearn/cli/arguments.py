"""Making a command line fit Hydra's parser."""

import re
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

from hydra.core.override_parser.types import Quote, QuotedString

from mmlearn.compat.configs import respelled

_TEXT_OVERRIDE = re.compile(
    r"(\+{0,2}(?:output_dir|start_from|channel\.path|channel\.variable|scheduler\.checkpoint)=)(.+)",
    re.DOTALL,
)
_FLAGS_WITH_PATHS = ("--config-dir", "-cd", "--config-path", "-cp")


def for_hydra(arguments: Sequence[str]) -> list[str]:
    """Overrides come first, as Hydra refuses them on both sides of a flag. Paths get quotes."""
    multirun = bool({"-m", "--multirun", "hydra.mode=MULTIRUN"} & set(arguments))
    overrides: list[str] = []
    flags: list[str] = []
    for previous, argument in pairwise(["", *respelled(arguments)]):
        if previous not in _FLAGS_WITH_PATHS and re.match(r"~|[^-].*=", argument):
            # Any key may be varied, whether or not a recipe lists it. Training checks these keys.
            adding = "++" if argument.startswith("vary.") else ""
            overrides.append(adding + _quote_text(argument, multirun))
        else:
            flags.append(argument)
    return overrides + flags


def quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def _quote_text(argument: str, multirun: bool) -> str:
    """Hydra's grammar refuses accents and brackets outside quotes, and reads 007 as a number."""
    match = _TEXT_OVERRIDE.fullmatch(argument)
    if not match or match[2][0] in "'\"" or match[2] == "null":
        return argument
    key, text = match.groups()
    # A multirun sweeps over files, but has one output folder.
    several = multirun and "output_dir" not in key and not _exists(text)
    return key + ",".join(map(quoted, text.split(",") if several else [text]))


def _exists(path: str) -> bool:
    try:
        return Path(path).expanduser().exists()
    except (OSError, RuntimeError):
        return False
