"""Checkpoints: tensors and plain values, with the architecture and a format version."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch

from mmlearn.errors import InputError, require_choice
from mmlearn.policy.inputs import NEEDS
from mmlearn.policy.network import Architecture, PointerNetwork
from mmlearn.storage import atomic_write

# The features are part of the format: weights mean nothing without them.
FORMAT = 1


def policy_entries(network: PointerNetwork, training: dict[str, Any]) -> dict[str, Any]:
    """What every checkpoint holds. `training` says where the weights came from."""
    return {
        "format": FORMAT,
        "architecture": asdict(network.architecture),
        "policy": {name: value.cpu().clone() for name, value in network.state_dict().items()},
        "training": training,
    }


def write_checkpoint(entries: dict[str, Any], path: Path) -> None:
    with atomic_write(path) as file:
        torch.save(entries, file)


def read_checkpoint(path: str | Path, key: str = "checkpoint") -> dict[str, Any]:
    """`key` is the setting that an error message names."""
    path = Path(path).expanduser()
    if not path.is_file():
        raise InputError(f"{key}: there is no file {path}")
    try:
        entries = torch.load(path, map_location="cpu", weights_only=True)
    except Exception:  # A damaged archive can fail in any layer of the reader.
        raise InputError(
            f"{key}: {path} is cut off, or holds more than tensors and plain values"
        ) from None
    if not isinstance(entries, dict) or not {"format", "architecture", "policy"} <= entries.keys():
        raise InputError(f"{key}: {path} is not an mmlearn checkpoint")
    if entries["format"] != FORMAT:
        raise InputError(
            f"{key}: {path} has format {entries['format']}, and this release "
            f"reads format {FORMAT}. Upgrade mmlearn-scheduling."
        )
    return entries


def load_policy(path: str | Path, key: str) -> tuple[PointerNetwork, dict[str, Any]]:
    """The network, rebuilt from the file alone and loaded strictly, and how it was trained."""
    entries = read_checkpoint(path, key)
    try:
        network = PointerNetwork(Architecture(**entries["architecture"]))
        network.to(next(iter(entries["policy"].values())).dtype)
        network.load_state_dict(entries["policy"], strict=True)
    except (TypeError, RuntimeError, StopIteration) as error:
        reason = " ".join(str(error).split())
        raise InputError(
            f"{key}: the weights in {path} do not fit its architecture: {reason}"
        ) from None
    return network.eval(), entries.get("training", {})


def shipped_checkpoint(csi: str = "perfect") -> Path:
    require_choice("csi", csi, NEEDS)
    return Path(__file__).parents[1] / "checkpoints" / f"{csi}.ckpt"
