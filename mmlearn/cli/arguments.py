"""Making a command line fit Hydra's parser."""

import os
import re
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

from hydra.core.override_parser.types import Quote, QuotedString

from mmlearn.compat.configs import respelled
from mmlearn.core.errors import InputError

_TEXT_OVERRIDE = re.compile(
    r"(\+{0,2}(?:output_dir|start_from|channel\.path|channel\.variable|scheduler\.checkpoint)=)(.+)",
    re.DOTALL,
)
_NETWORK_OVERRIDE = re.compile(r"(\+{0,2}networks\.[^=]+=)(.+)", re.DOTALL)
_AIR_OVERRIDE = re.compile(r"\+{0,2}air=([^{]*)")
# To Hydra, this changes nothing.
ONLY_THIS_AIR = "air={}"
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
    return with_air_spelled_out(overrides) + flags


def with_air_spelled_out(overrides: Sequence[str]) -> list[str]:
    """`air=[a,b]` in Hydra's words, which put each file under a key of its own, such as `air.a`.

    A later list replaces an earlier one, with any settings of the parts that it leaves out. It
    replaces a file's parts too, for which it leaves the mark `ONLY_THIS_AIR`.
    """
    spelled: list[str] = []
    for line in overrides:
        if not (match := _AIR_OVERRIDE.fullmatch(line)):
            spelled.append(line)
            continue
        names = [name.strip() for name in match[1].strip("[]").split(",") if name.strip()]
        if not all(map(str.isidentifier, names)) or len(set(names)) < len(names):
            raise InputError(
                f"air takes one list of different names, such as air=[blockage], not {match[1]}. "
                "To compare several lists, use variants"
            )
        kept = tuple(f"air.{name}." for name in names)
        spelled = [
            earlier
            for earlier in spelled
            if not earlier.lstrip("+").startswith(("air@", "air.")) or earlier.startswith(kept)
        ]
        spelled += [ONLY_THIS_AIR, *(f"+air@air.{name}={name}" for name in names)]
    return spelled


def quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def _quote_text(argument: str, multirun: bool) -> str:
    """Hydra's grammar refuses accents and brackets outside quotes, and reads 007 as a number."""
    if network := _NETWORK_OVERRIDE.fullmatch(argument):
        return network[1] + _quoted_checkpoints(network[2])
    match = _TEXT_OVERRIDE.fullmatch(argument)
    if not match or match[2][0] in "'\"" or match[2] == "null":
        return argument
    key, text = match.groups()
    # A multirun sweeps over files, but has one output folder.
    several = multirun and "output_dir" not in key and not _exists(text)
    return key + ",".join(map(quoted, text.split(",") if several else [text]))


def _quoted_checkpoints(text: str) -> str:
    """One path, or a list of them. Text that has quotes of its own stays."""
    if os.path.isfile(os.path.expanduser(text)):  # noqa: PTH111, PTH113 (these never raise)
        return quoted(text)
    if re.search(r"(^|[\[,])\s*['\"]|^\[\s*\]$", text):
        return text
    if text[0] + text[-1] != "[]":
        return ",".join(map(quoted, text.split(",")))
    # A comma within a path is told from one between paths by the suffix before it.
    paths = re.split(r"(?<=\.ckpt)\s*," if text.endswith(".ckpt]") else ",", text[1:-1])
    return f"[{','.join(quoted(path.strip()) for path in paths)}]"


def _exists(path: str) -> bool:
    try:
        return Path(path).expanduser().exists()
    except (OSError, RuntimeError):
        return False
