"""Claiming an output folder, so that it holds one run and nothing stale.

config.yaml holds the settings, and run.json all else that the run depends on: see `runs.inputs`.
"""

import errno
import json
import os
import shutil
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import yaml
from filelock import FileLock, Timeout

from mmlearn.core.errors import InputError, InputWarning
from mmlearn.core.storage import write_text
from mmlearn.report.results import leaves
from mmlearn.runs.inputs import Inputs, package_digest
from mmlearn.runs.settings import completed, upgraded

FORMAT = 6
# These change where and how fast a run goes, and not what it computes.
INCIDENTAL = ("output_dir", "threads", "workers")
_OUTPUTS = ("results.json", "results.csv", "drops.npz", "points", "checkpoints")
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)


def begun_in(folder: Path) -> int:
    """The format in which the folder's run was begun. The first had no run.json."""
    if not (folder / "config.yaml").is_file():
        return FORMAT
    return read_record(folder).get("begun_in", 1)


def saved_settings(folder: Path) -> dict[str, Any]:
    """The folder's config.yaml, in today's words."""
    try:
        saved = yaml.safe_load((folder / "config.yaml").read_bytes())
        if {"seed", "system"} <= saved.keys():
            return saved if begun_in(folder) == FORMAT else upgraded(saved)
    except (yaml.YAMLError, TypeError, AttributeError):
        pass
    raise InputError(f"output_dir {folder} holds an unrelated config.yaml")


def check(folder: Path, config: Mapping[str, Any], inputs: Inputs) -> None:
    """Refuse a folder that cannot be written, or that holds anything but this very run.

    The settings of an earlier release's folder have other keys and defaults. So it is for the
    caller to compare those, by `require_same`.
    """
    check_writable(folder)
    if not (folder / "config.yaml").exists():
        if found := [name for name in _OUTPUTS if (folder / name).exists()]:
            raise InputError(f"output_dir {folder} already holds {found[0]}: choose another")
        return
    if begun_in(folder) == FORMAT:
        # A class may have gained a setting since, whose default changes nothing.
        require_same(folder, completed(saved_settings(folder)), completed(config))
    record = read_record(folder)
    if differing := inputs.changed_files(record.get("inputs", {})):
        raise changed(folder, " and ".join(differing))
    # After an upgrade the rest may be the package's doing, which is for `on_upgrade` to judge.
    if record.get("package") == package_digest():
        if come_or_gone := sorted(record["inputs"].keys() ^ inputs.digests.keys()):
            raise changed(folder, " and ".join(come_or_gone))
        if inputs.trials_differ(record["trials"]):
            raise changed(folder, "what your code does (a short trial now gives other numbers)")


def require_same(
    folder: Path,
    saved: Mapping[str, Any],
    asked: Mapping[str, Any],
    may_differ: Callable[[str, Any], bool] = lambda key, saved: False,
) -> list[str]:
    """Refuse other settings than the folder's. Returns the keys that differ and may do so."""
    then, now = (dict(leaves(yaml.safe_load(_as_yaml(config)))) for config in (saved, asked))
    keys = sorted((then.keys() | now.keys()) - set(INCIDENTAL))
    differing = [key for key in keys if then.get(key) != now.get(key)]
    for key in differing:
        if not may_differ(key, then.get(key)):
            raise different_run(folder, f"{key} was {then.get(key)!r}, and is now {now.get(key)!r}")
    return differing


def different_run(folder: Path, reason: str) -> InputError:
    return InputError(
        f"output_dir {folder} holds a different run ({reason}): choose another output_dir"
    )


def changed(folder: Path, name: str) -> InputError:
    return InputError(
        f"output_dir {folder} holds a run from before a change to {name}: undo the change, or "
        "choose another output_dir"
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
    folder: Path, config: Mapping[str, Any], inputs: Inputs, on_upgrade: Callable[[], bool]
) -> Iterator[bool]:
    """Hold the folder for this run, and tell whether it held the run already.

    on_upgrade: called first if other code of this package wrote the folder. It keeps the saved
    work or sets it aside, or else refuses. It returns True if today's code will add nothing, and
    the folder then keeps the record of the code that wrote it.
    """
    with locked(folder):
        # Another run may have come and gone since the caller's own look.
        check(folder, config, inputs)
        resumed, package = (folder / "config.yaml").exists(), package_digest()
        if not resumed or (read_record(folder).get("package") != package and not on_upgrade()):
            record = {
                "format": FORMAT,
                "begun_in": begun_in(folder),
                "package": package,
                "inputs": inputs.digests,
                "trials": inputs.run_trials(),
            }
            # This goes first, since config.yaml alone is format 1.
            write_text(folder / "run.json", json.dumps(record, indent=1) + "\n")
        if not resumed:
            write_text(folder / "config.yaml", _as_yaml(config))
        yield resumed


def set_aside(folder: Path) -> Path:
    """Move the work so far to a new subfolder, so that the run begins again. Returns that."""
    kept = folder / "replaced" / str(len(list(folder.glob("replaced/*"))))
    shutil.copytree(folder, kept, ignore=shutil.ignore_patterns("replaced", ".lock"))
    # The first two go first, since without them nothing counts as done.
    work = ("results.json", "checkpoints/last.ckpt", "results.*", "points/*", "checkpoints/*")
    for pattern in (*work, "tensorboard/*"):
        for file in filter(Path.is_file, folder.glob(pattern)):
            file.unlink()
    return kept


def _as_yaml(config: Mapping[str, Any]) -> str:
    return yaml.safe_dump(dict(config), sort_keys=False, allow_unicode=True)


def read_record(folder: Path) -> dict[str, Any]:
    """The contents of run.json, if there is one."""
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
