"""From a reader's tree, or a folder of files, to arrays by name.

Dots lead into structs. Equal cells are stacked into a first axis, and so are the files of a folder
or a pattern, in natural order.
"""

import glob
import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from mmlearn.core.errors import InputError
from mmlearn.readers.formats import read_file
from mmlearn.readers.stored import (
    WAY_IN,
    Cells,
    Entry,
    Index,
    Node,
    StoredArray,
    Unread,
    can_join,
    held_whole,
    is_internal,
    join,
    pairs,
    with_parts_joined,
)

# A stack up to this size is kept, since opening its members again for each drop is slow.
KEPT_STACK_BYTES = 2**28
_DATA_SUFFIXES = {".mat", ".npy", ".npz", ".h5", ".hdf5", ".pt", ".pth", ".csv", ".gz"}

_Arrays = dict[str, StoredArray]


def named_entries(tree: Node, default_name: str) -> dict[str, Entry]:
    """`H` is all of a cell array and `H.2` one cell; `user.channel` is a field of each struct."""
    entries = with_parts_joined(_entries(tree, default_name))
    return {name or default_name: entry for name, entry in entries.items()}


def stack(members: Sequence[StoredArray], shape: tuple[int, ...], name: str) -> StoredArray:
    """Arrays of one shape, in column-major order, as one with the axes of `shape` in front."""
    grid = np.arange(len(members)).reshape(shape, order="F")
    first = members[0]

    def fetch(index: Index) -> np.ndarray:
        chosen = grid[index[: grid.ndim]]
        values = np.stack([members[int(n)].fetch(index[grid.ndim :]) for n in chosen.flat])
        return values.reshape(*chosen.shape, *values.shape[1:])

    whole = (*shape, *first.shape)
    small = 16 * math.prod(whole) <= KEPT_STACK_BYTES
    return StoredArray(
        whole,
        any(member.is_complex for member in members),
        held_whole(lambda: fetch((slice(None),) * len(whole))) if small else fetch,
        first.matlab,
        (name,) * len(shape) + first.stacked,
        first.joined,
        remark="cell index first",
    )


def _entries(node: Node, own_name: str) -> dict[str, Entry]:
    """By names relative to the node, which is itself ''."""
    if isinstance(node, Cells):
        return _cell_entries(node, own_name)
    if not isinstance(node, Mapping):
        return {} if node is None else {"": node}
    entries: dict[str, Entry] = {}
    for key, child in node.items():
        entries |= _under(key, _entries(child, key))
    return entries


def _cell_entries(node: Cells, own_name: str) -> dict[str, Entry]:
    items = [_entries(item, own_name) for item in node.items]
    shape = tuple(length for length in node.shape if length != 1)
    stacks: dict[str, Entry] = {}
    for key, entry in items[0].items() if len(items) > 1 else ():
        members = [item.get(key) for item in items]
        arrays = [member for member in members if isinstance(member, StoredArray)]
        if entry.part_of is not None:
            continue
        shapes = list(dict.fromkeys(array.shape for array in arrays))
        if len(arrays) == len(items) and len(shapes) == 1:
            stacks[key] = stack(arrays, shape, own_name)
        elif len(shapes) > 1:
            stacks[key] = Unread(
                f"{len(items)} cells of unequal shapes, such as {list(shapes[0])} and "
                f"{list(shapes[1])}; pad them with zeros to one shape, and they stack",
                members=tuple(arrays) if len(arrays) == len(items) and len(shape) == 1 else (),
            )
    entries = dict(stacks)
    for number, item in enumerate(items, node.first):
        entries |= _under(str(number), item)
        for key in item.keys() & stacks.keys():
            entries[_dotted(str(number), key)] = replace(item[key], part_of=key)
    return entries


def _under(prefix: str, entries: Mapping[str, Entry]) -> dict[str, Entry]:
    return {
        _dotted(prefix, name): (
            entry
            if entry.part_of is None
            else replace(entry, part_of=_dotted(prefix, entry.part_of))
        )
        for name, entry in entries.items()
    }


def _dotted(prefix: str, name: str) -> str:
    return f"{prefix}.{name}" if name else prefix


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
