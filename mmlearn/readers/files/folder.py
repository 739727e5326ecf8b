"""A folder or pattern of files, stacked into a first axis in natural order."""

import glob
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

from mmlearn.core.errors import InputError
from mmlearn.readers.files.naming import named_entries, stack
from mmlearn.readers.files.parts import can_join, join, pairs
from mmlearn.readers.files.stored import WAY_IN, Entry, StoredArray, Unread, is_internal
from mmlearn.readers.formats import read_file

_DATA_SUFFIXES = {".mat", ".npy", ".npz", ".h5", ".hdf5", ".pt", ".pth", ".csv", ".gz"}

_Arrays = dict[str, StoredArray]


def read_folder(path: Path) -> dict[str, Entry]:
    """The arrays that every file holds, each stacked over the files."""
    files = _files(path)

    # Only the shapes of the others are kept, so that many files need no more memory than one.
    @lru_cache(maxsize=2)
    def opened(file: Path) -> dict[str, Entry]:
        return named_entries(read_file(file), file.stem)

    contents = _with_halves_joined({file: _arrays(file, opened) for file in files})
    _check_one_series(path, list(contents))
    if all(len(arrays) == 1 for arrays in contents.values()):
        # A file's only array may be named after the file.
        names = {name for arrays in contents.values() for name in arrays}
        name = names.pop() if len(names) == 1 else files[0].resolve().parent.name
        contents = {file: {name: next(iter(a.values()))} for file, a in contents.items()}
    shared = [name for name in next(iter(contents.values())) if _in_all(name, contents)]
    if not shared:
        raise InputError(f"channel.path: the files of {path} have no array's name in common")
    return {name: _stacked(name, contents) for name in shared}


def _files(path: Path) -> list[Path]:
    if path.is_dir():
        files = [file for file in path.iterdir() if file.is_file() and file.name[0] != "."]
        files = [file for file in files if file.suffix.lower() in _DATA_SUFFIXES] or files
    else:
        # A folder that exists is meant as it is written, whatever brackets its name holds.
        root = next(parent for parent in path.parents if parent.is_dir())
        matches = glob.glob(str(path.relative_to(root)), root_dir=root, recursive=True)  # noqa: PTH207
        files = [root / match for match in matches if (root / match).is_file()]
    if any((path / name).is_file() for name in (".zarray", ".zgroup", "zarr.json")):
        raise InputError(f"channel.path: {path} is a Zarr store. {WAY_IN}")
    if not files:
        raise InputError(f"channel.path: there is no file {'in ' * path.is_dir()}{path}")
    return sorted(files, key=natural_order)


def natural_order(file: Path | str) -> tuple[list[str | int], Path]:
    """user_2 comes before user_10."""
    pieces = re.split(r"([0-9]+)", str(file).lower())
    return [int(piece) if n % 2 else piece for n, piece in enumerate(pieces)], Path(file)


def _arrays(file: Path, opened: Callable[[Path], Mapping[str, Entry]]) -> _Arrays:
    def reopened(name: str, array: StoredArray) -> StoredArray:
        def current() -> StoredArray:
            entry = opened(file)[name]
            assert isinstance(entry, StoredArray)
            return entry

        return replace(array, fetch=lambda index: current().fetch(index))

    return {
        name: reopened(name, entry)
        for name, entry in opened(file).items()
        if isinstance(entry, StoredArray) and entry.part_of is None and not is_internal(name)
    }


def _with_halves_joined(contents: dict[Path, _Arrays]) -> dict[Path, _Arrays]:
    """H_re.npy and H_im.npy are one array, which stands under the first's name."""
    single = {str(file): next(iter(a.values())) for file, a in contents.items() if len(a) == 1}
    for real, imaginary, stem in pairs(single):
        if can_join(single[real], single[imaginary]) and Path(imaginary) in contents:
            contents[Path(real)] = {Path(stem).stem: join(single[real], single[imaginary])}
            del contents[Path(imaginary)]
    return contents


def _check_one_series(path: Path, files: Sequence[Path]) -> None:
    """H_1, H_2, W_1 and W_2 are not four of one kind, though their shapes may agree."""
    series = list(dict.fromkeys(re.sub(r"[0-9]+", "*", file.name) for file in files))
    if path.is_dir() and 1 < len(series) < len(files):
        numbered = next(pattern for pattern in series if "*" in pattern)
        raise InputError(
            f"channel.path: {path} holds files of several kinds, such as {series[0]} and "
            f"{series[1]}. Name one kind, as in 'channel.path={path / numbered}'"
        )


def _in_all(name: str, contents: Mapping[Path, _Arrays]) -> bool:
    return all(name in arrays for arrays in contents.values())


def _stacked(name: str, contents: Mapping[Path, _Arrays]) -> Entry:
    files, members = list(contents), [arrays[name] for arrays in contents.values()]
    for file, member in zip(files, members, strict=True):
        if member.shape != members[0].shape:
            return Unread(
                f"of unequal shapes: {list(members[0].shape)} in {files[0].name}, but "
                f"{list(member.shape)} in {file.name}",
                members=tuple(members),
            )
    remark = f"file index first: {files[0].name}" + f" to {files[-1].name}" * (len(files) > 1)
    return replace(stack(members, (len(members),), ""), remark=remark)
