"""Claiming an output folder, so that it holds one run and nothing stale.

config.yaml holds the settings, and run.json the digests of all else that the run depends on.
"""

import errno
import json
import os
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml
from filelock import FileLock, Timeout

from mmlearn.compat.settings import completed
from mmlearn.core.errors import InputError, InputWarning
from mmlearn.core.storage import write_text
from mmlearn.report.results import leaves
from mmlearn.runs.inputs import Inputs, package_digest

FORMAT = 6
# These change where and how fast a run goes, and not what it computes.
INCIDENTAL = ("output_dir", "threads", "workers")
_OUTPUTS = ("results.json", "results.csv", "drops.npz", "points", "checkpoints")
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)


@dataclass(frozen=True)
class Claim:
    """resumed: whether the folder held this run already."""

    resumed: bool


def begun_in(folder: Path) -> int:
    """The format in which the folder's run was begun. The first had no run.json."""
    if not (folder / "config.yaml").is_file():
        return FORMAT
    return _record(folder).get("begun_in", 1)


def check(folder: Path, config: Mapping[str, Any], inputs: Inputs) -> None:
    """Refuse a folder that cannot be written, or that holds anything but this very run."""
    check_writable(folder)
    if not (folder / "config.yaml").exists():
        if found := [name for name in _OUTPUTS if (folder / name).exists()]:
            raise InputError(f"output_dir {folder} already holds {found[0]}: choose another")
        return
    # A run of an earlier release lacks the keys that have come since.
    complete = dict if begun_in(folder) == FORMAT else completed
    try:
        earlier = dict(leaves(complete(yaml.safe_load((folder / "config.yaml").read_bytes()))))
    except (yaml.YAMLError, TypeError, ValueError, AttributeError):
        raise InputError(f"output_dir {folder} holds an unrelated config.yaml") from None
    current = dict(leaves(complete(yaml.safe_load(_as_yaml(config)))))
    for key in sorted((earlier.keys() | current.keys()) - set(INCIDENTAL)):
        if earlier.get(key) != current.get(key):
            raise InputError(
                f"output_dir {folder} holds a different run ({key} was {earlier.get(key)!r}, and "
                f"is now {current.get(key)!r}): choose another output_dir"
            )
    recorded = _record(folder).get("inputs", {})
    # What is no longer used was dropped by something that is, which is then the one to name.
    differing = [name for name, digest in recorded.items() if inputs.get(name) != digest]
    if differing:
        raise changed(folder, [name for name in differing if name in inputs] or differing)


def changed(folder: Path, names: list[str]) -> InputError:
    return InputError(
        f"output_dir {folder} holds a run from before a change to {' and '.join(names)}: undo "
        "the change, or choose another output_dir"
    )


def check_writable(folder: Path) -> None:
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    place = "it" if nearest == folder else nearest
    if not nearest.is_dir():
        raise InputError(f"output_dir {folder} cannot be a folder: {place} is a file")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"output_dir {folder} cannot be written: {place} is read-only")


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """The operating system holds the lock for this process, so a killed run leaves none."""
    # Newer filelocks would fall back on a marker file, which a killed run does leave.
    options: Any = {"fallback_to_soft": False} if hasattr(FileLock, "fallback_to_soft") else {}
    lock = FileLock(folder / ".lock", timeout=0, **options)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise InputError(
            f"output_dir {folder} is in use by another run: wait for it, or choose another"
        ) from None
    except (OSError, NotImplementedError) as error:
        if isinstance(error, OSError) and error.errno not in _NO_LOCKS:
            raise InputError(f"output_dir {folder} cannot be written: {error}") from None
        message = f"the file system of {folder} has no locks: start no second run in that folder"
        warnings.warn(message, InputWarning, stacklevel=1)
    try:
        yield
    finally:
        lock.release()


@contextmanager
def claim(
    folder: Path,
    config: Mapping[str, Any],
    inputs: Inputs,
    on_upgrade: Callable[[bool], bool | None] = lambda inputs_known: None,
) -> Iterator[Claim]:
    """Hold the folder for this run, recording the run if it is new.

    on_upgrade: called first if other code of this package wrote the folder, and told whether that
    code recorded the inputs. It may refuse. It returns True if today's code will add nothing,
    and the folder then keeps the record of the code that wrote it.
    """
    check(folder, config, inputs)
    with locked(folder):
        # Another run may have come and gone since the first look.
        check(folder, config, inputs)
        resumed = (folder / "config.yaml").exists()
        earlier = _record(folder)
        record = {
            "format": FORMAT,
            "begun_in": begun_in(folder),
            "package": package_digest(),
            "inputs": inputs,
        }
        if resumed and earlier.get("package") != record["package"] and on_upgrade(bool(earlier)):
            record = earlier
        # This goes first, since config.yaml alone is format 1.
        if record != earlier:
            write_text(folder / "run.json", json.dumps(record, indent=1) + "\n")
        if not resumed:
            write_text(folder / "config.yaml", _as_yaml(config))
        yield Claim(resumed)


def recorded_inputs(folder: Path) -> Inputs:
    return _record(folder).get("inputs", {})


def recorded_package(folder: Path) -> str | None:
    """The digest of the code of this package that gave the folder's results, if it is known."""
    return _record(folder).get("package")


def _as_yaml(config: Mapping[str, Any]) -> str:
    return yaml.safe_dump(dict(config), sort_keys=False, allow_unicode=True)


def _record(folder: Path) -> dict[str, Any]:
    path = folder / "run.json"
    if not path.exists():
        return {}
    try:
        record = json.loads(path.read_bytes())
        found = record["format"]
    except (ValueError, KeyError, TypeError):
        raise InputError(f"output_dir {folder} holds a damaged or unrelated run.json") from None
    if found not in range(2, FORMAT + 1):
        raise InputError(f"{path} has format {found!r}, and this release reads up to {FORMAT}")
    return record
