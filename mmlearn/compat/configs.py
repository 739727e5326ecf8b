"""Finishing a command that an earlier release began, with the defaults that it began with.

The command is composed against that release's config files, which format<N>.yaml holds. So it
matches the folder's config.yaml exactly when it is the same command, whatever keys and presets
have come since. A newer key takes its default, which must mean what was done before it.

To change the config files after a release, add its format<N>.yaml and raise `folder.FORMAT`.
"""

import re
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import yaml

from mmlearn.channels.base import Channels
from mmlearn.readers.files.channels import FileChannels

_WEIGHTS = Path(__file__).parents[1] / "checkpoints"
# In format 1 the recipes listed this key. Today they read it only where it is set.
_RESPELLED = {"~vary.channel.mean_paths": "vary.channel.mean_paths=null"}
# The variants that these presets had in format 1, under labels that they no longer have.
_VARIANTS = {
    "experiment=fig5": '{aligned:["channel.aligned=true"],arbitrary:["channel.aligned=false"]}',
    "experiment=noisy": '{raw estimate:[],denoised:["csi.denoise=true"]}',
}


def respelled(arguments: Sequence[str]) -> list[str]:
    """A command line in today's words. One that names a variant of format 1 gets those variants."""
    words = [_RESPELLED.get(word, word) for word in arguments]
    named = [match[1] for word in words if (match := re.match(r"~?variants\.(\w+)", word))]
    for preset, variants in _VARIANTS.items():
        if preset in words and "~variants" not in words and any(f"{n}:" in variants for n in named):
            return ["~variants", f"+variants={variants}", *words]
    return words


def frozen_folder(begun_in: int) -> Path:
    """The conf folder as it was in this format."""
    return Path(_unpacked(begun_in).name)


@cache
def _unpacked(begun_in: int) -> TemporaryDirectory[str]:
    folder = TemporaryDirectory(prefix="mmlearn-conf-")
    files: dict[str, Any] = {}
    for number in range(1, begun_in + 1):
        files |= yaml.safe_load(Path(__file__).with_name(f"format{number}.yaml").read_bytes())
    for name, content in files.items():
        header = f"# @package {content.pop('@package')}\n" if "@package" in content else ""
        path = Path(folder.name, f"{name}.yaml")
        path.parent.mkdir(exist_ok=True)
        path.write_text(header + yaml.safe_dump(content, sort_keys=False))
    return folder


def upgraded(config: dict[str, Any], defaults: dict[str, Any], begun_in: int) -> dict[str, Any]:
    """A config in today's keys. defaults: today's config of the same command."""
    # Format 1 had no compiled kernels.
    fixed = {"backend": "torch"} if begun_in == 1 and "backend" in defaults else {}
    return defaults | config | fixed


def shipped_then(path: Path, begun_in: int | None) -> Path:
    """The weights that were shipped in this format, under the name of today's `path`."""
    return _WEIGHTS / "format1" / path.name if begun_in == 1 else path


def scheduler_then(node: dict[str, Any], begun_in: int) -> dict[str, Any]:
    """A scheduler's node, with the weights that were shipped in this format."""
    pointer = node.get("_target_") in ("mmlearn.Pointer", "mmlearn.PointerSearch")
    if begun_in == 1 and pointer and node.get("checkpoint") is None:
        weights = shipped_then(Path(f"{node.get('csi', 'perfect')}.ckpt"), begun_in)
        return node | {"checkpoint": str(weights)}
    return node


def sizes_then(channels: Channels, begun_in: int) -> dict[str, int]:
    """In format 1 each drop took up to 200 users from a pool, even if that was all of it."""
    found = channels.sizes()
    if begun_in == 1 and isinstance(channels, FileChannels) and channels.drop_count is None:
        part = channels.fingerprint()
        return found | {"users": min(200, part["stop"] - part["start"])}
    return found
