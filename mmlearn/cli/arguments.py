"""Reading a command line, and making its overrides fit Hydra's parser."""

import os
import re
from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from functools import cache
from itertools import pairwise

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString
from hydra.errors import HydraException

from mmlearn.core.errors import InputError, suggestion

_TEXT_OVERRIDE = re.compile(
    r"(\+{0,2}(?:output_dir|start_from|channel\.path|channel\.variable|scheduler\.checkpoint)=)(.+)",
    re.DOTALL,
)
_NETWORK_OVERRIDE = re.compile(r"(\+{0,2}networks\.[^=]+=)(.+)", re.DOTALL)
_AIR_OVERRIDE = re.compile(r"\+{0,2}air=([^{]*)")
# To Hydra, this changes nothing.
ONLY_THIS_AIR = "air={}"
_FLAGS_WITH_PATHS = ("--config-dir", "-cd", "--config-path", "-cp")
# With one of these flags Hydra prints something, and nothing is run.
_INFORMATION = {
    *("--help", "--hydra-help", "--version", "--info", "--shell-completion", "--cfg"),
    *("-h", "-i", "-sc", "-c"),
}


def read_command_line(arguments: Sequence[str]) -> Namespace:
    """The `overrides`, with quotes around paths, and the flags that say where the configs are.

    `information` holds the other flags, which ask Hydra to print something.
    """
    multirun = bool({"-m", "--multirun", "hydra.mode=MULTIRUN"} & set(arguments))
    overrides: list[str] = []
    flags: list[str] = []
    for previous, argument in pairwise(["", *arguments]):
        if previous not in _FLAGS_WITH_PATHS and re.match(r"~|[^-].*=", argument):
            # Any key may be varied, whether or not a recipe lists it. Training checks these keys.
            adding = "++" if argument.startswith("vary.") else ""
            overrides.append(adding + _quote_text(argument, multirun))
        else:
            flags.append(argument)
    parser = ArgumentParser(add_help=False)
    for names in ("--multirun -m", "--run -r"):
        parser.add_argument(*names.split(), action="store_true")
    for names in ("--config-path -cp", "--config-name -cn", "--config-dir -cd"):
        parser.add_argument(*names.split())
    # Without this, argparse would take it for the start of -cp.
    parser.add_argument("-c", dest="shown", nargs="?", const="job")
    line, others = parser.parse_known_args(flags)
    others += ["--cfg", line.shown] if line.shown else []
    if others and not _INFORMATION & {flag.partition("=")[0] for flag in others}:
        known = ["--multirun", "--config-dir", "--config-name", "--config-path", "--help", "--cfg"]
        raise InputError(
            f"cannot use {others[0]}: a setting is key=value, with no dashes and no spaces"
            + suggestion(others[0], known, 0.8)
        )
    line.overrides, line.information = with_air_spelled_out(overrides), others
    return line


@cache
def parse(override: str) -> Override:
    try:
        return OverridesParser.create().parse_overrides([override])[0]
    except HydraException as error:
        reason = str(error).partition("\n")[0]
        raise InputError(
            f"cannot read {override!r} ({reason}). A setting is key=value, and text with spaces or "
            "signs goes in quotes of its own: \"key='text'\""
        ) from None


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
    exists = os.path.exists(os.path.expanduser(text))  # noqa: PTH110, PTH111 (these never raise)
    several = multirun and "output_dir" not in key and not exists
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
