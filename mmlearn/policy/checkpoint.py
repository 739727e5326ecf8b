"""Checkpoints: tensors and plain values, with the network's name and a format version."""

import json
import warnings
import zipfile
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import torch

from mmlearn.core.errors import InputError, InputWarning, require_choice
from mmlearn.core.probing import Probe, has_changed, record_of
from mmlearn.core.storage import atomic_write
from mmlearn.core.system import System
from mmlearn.policy.base import Policy
from mmlearn.policy.inputs import NEEDS
from mmlearn.policy.networks import BUILT_IN
from mmlearn.policy.probe import policy_outputs
from mmlearn.policy.shipped import is_shipped, shipped_checkpoint

# A built-in network's features are part of the format: weights mean nothing without them.
FORMAT = 3


class Loaded(NamedTuple):
    """csi: the kind that the policy reads. training: where its weights came from."""

    policy: Policy
    csi: str
    training: dict[str, Any]


def policy_name(kind: type[Policy]) -> str:
    """What a checkpoint calls the class. A user's goes without its module, which may move."""
    return ("mmlearn." if kind.__module__.startswith("mmlearn.") else "") + kind.__name__


def architecture_of(policy: Policy, csi: str) -> dict[str, Any]:
    name, arguments = policy_name(type(policy)), policy.arguments_for_checkpoint()
    for key, value in arguments.items():
        if not _is_plain(value):
            raise InputError(
                f"{name} was built with {key}={value!r}, which a checkpoint cannot hold: give the "
                "constructor only numbers, text, and lists or dicts of them"
            )
    return {"name": name, "arguments": dict(arguments), "csi": csi}


def policy_entries(
    policy: Policy, csi: str, training: dict[str, Any], system: System | None = None
) -> dict[str, Any]:
    """What every checkpoint holds. That of a user's network adds what it does on `system`."""
    # A size may be a NumPy number, which a checkpoint cannot hold.
    sizes = json.loads(json.dumps(asdict(system or System()), default=lambda n: n.item()))
    entries = {
        "format": FORMAT,
        "architecture": architecture_of(policy, csi),
        "policy": {key: value.cpu().clone() for key, value in policy.state_dict().items()},
        "training": training | {"system": sizes} if system else training,
    }
    if not policy_name(type(policy)).startswith("mmlearn."):
        outputs = record_of(_probe(type(policy), entries, sizes))
        entries["probe"] = {"system": sizes, "outputs": outputs}
    return entries


def write_checkpoint(entries: dict[str, Any], path: Path) -> None:
    with atomic_write(path) as file:
        torch.save(entries, file)


def read_checkpoint(path: str | Path, key: str = "checkpoint") -> dict[str, Any]:
    """The entries, in today's format, of a file or of shipped weights by their name.

    key: the setting that an error message names.
    """
    path = Path(path).expanduser()
    if is_shipped(path):
        path = shipped_checkpoint(str(path))
    if not path.is_file():
        raise InputError(f"{key}: there is no file {path}")
    try:
        # torch.load does not look at the archive's checksums.
        with zipfile.ZipFile(path) as archive:
            damaged = archive.testzip()
        entries = None if damaged else torch.load(path, map_location="cpu", weights_only=True)
    except Exception:  # A damaged archive can fail in any layer of the reader.
        raise InputError(
            f"{key}: {path} is cut off, or holds more than tensors and plain values"
        ) from None
    if damaged:
        raise InputError(f"{key}: {path} is damaged: the checksum of {damaged} is wrong")
    if not isinstance(entries, dict) or not all(
        isinstance(entries.get(part), dict) for part in ("architecture", "policy")
    ):
        raise InputError(f"{key}: {path} is not an mmlearn checkpoint")
    entries = _upgraded(entries)
    if entries.get("format") != FORMAT:
        raise InputError(
            f"{key}: {path} has format {entries.get('format')}, and this release "
            f"reads formats up to {FORMAT}. Upgrade mmlearn-scheduling."
        )
    if not {"name", "arguments", "csi"} <= entries["architecture"].keys():
        raise InputError(f"{key}: {path} is not an mmlearn checkpoint")
    for name, weights in entries["policy"].items():
        # A buffer may hold -inf as a mask.
        if torch.is_tensor(weights) and (weights.isnan() | (weights == torch.inf)).any():
            raise InputError(f"{key}: {path} has NaN or infinity in its weights {name}")
    return entries


def _upgraded(entries: dict[str, Any]) -> dict[str, Any]:
    """Format 1 knew one network, and kept the CSI among that network's arguments.

    Format 2 lacks the offsets of a `UserNetwork`, which that class fills in when it loads.
    """
    if entries.get("format") == 2:
        return entries | {"format": FORMAT}
    if entries.get("format") != 1:
        return entries
    arguments = dict(entries["architecture"])
    csi = arguments.pop("csi", "perfect")
    architecture = {"name": "mmlearn.FormulaPointer", "arguments": arguments, "csi": csi}
    return entries | {"format": FORMAT, "architecture": architecture}


def best_score(last: dict[str, Any]) -> float:
    """The validation score of a training's best checkpoint, from the entries of its last.ckpt."""
    return next(state["best"] for state in last["callbacks"].values() if "best" in state)


def load_policy(path: str | Path, key: str, kind: type[Policy] | None = None) -> Loaded:
    """The network with its weights, loaded strictly. Nothing that the file names is imported.

    kind: the class, unless it is built in.
    """
    entries = read_checkpoint(path, key)
    name, csi = entries["architecture"]["name"], entries["architecture"]["csi"]
    require_choice(f"{key}: the csi of {path}", csi, NEEDS)
    if kind is not None and not (isinstance(kind, type) and issubclass(kind, Policy)):
        raise InputError(f"policy must be a subclass of mmlearn.Policy, not {kind!r}")
    known = {policy_name(option): option for option in (BUILT_IN if kind is None else (kind,))}
    if name not in known:
        raise InputError(
            f"{key}: {path} holds the network {name}"
            + (f", not {policy_name(kind)}" if kind else ", which is not built in")
            + f". Pass policy={name} in Python, or add --config-dir with its policy/*.yaml"
        )
    try:
        policy = _restored(known[name], entries)
    except (TypeError, RuntimeError, AttributeError) as error:
        reason = " ".join(str(error).split())
        raise InputError(f"{key}: the weights in {path} do not fit {name}: {reason}") from None
    probe = entries.get("probe")
    if probe and has_changed(probe["outputs"], _probe(known[name], entries, probe["system"])):
        warnings.warn(
            f"{key}: {name} has changed since {path} was saved: with the same weights, it now "
            "scores users differently. Undo the change to its code, or train it again.",
            InputWarning,
            stacklevel=2,
        )
    return Loaded(policy, csi, entries.get("training", {}))


def require_restorable(policy: Policy, csi: str) -> None:
    """Refuse a network that its own checkpoint could not rebuild."""
    entries = {"architecture": architecture_of(policy, csi), "policy": policy.state_dict()}
    try:
        _restored(type(policy), entries)
    except (TypeError, RuntimeError, AttributeError) as error:
        raise InputError(
            f"a checkpoint could not rebuild {type(policy).__name__} from its constructor's "
            f"arguments, so make every layer in the constructor: {' '.join(str(error).split())}"
        ) from None


def _restored(kind: type[Policy], entries: dict[str, Any]) -> Policy:
    # A user's layers draw their first weights from the global generator.
    with torch.random.fork_rng(devices=[]):
        policy = kind(**entries["architecture"]["arguments"])
    if any(weights.dtype == torch.float64 for weights in entries["policy"].values()):
        policy.double()
    policy.load_state_dict(entries["policy"], strict=True)
    return policy.eval()


def _probe(kind: type[Policy], entries: dict[str, Any], sizes: dict[str, Any]) -> Probe:
    """Saving and loading both probe a new instance, so that state on `self` raises no alarm."""
    return lambda: policy_outputs(_restored(kind, entries), System(**sizes))


def _is_plain(value: object) -> bool:
    if type(value) is dict:
        return all(map(_is_plain, (*value, *value.values())))
    if type(value) is list or type(value) is tuple:
        return all(map(_is_plain, value))
    return value is None or type(value) in (bool, int, float, str)
