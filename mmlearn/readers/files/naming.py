"""From a reader's tree to arrays by name, with dots into structs, and equal cells stacked."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from mmlearn.readers.files.parts import with_parts_joined
from mmlearn.readers.files.stored import Cells, Entry, Index, Node, StoredArray, Unread, held_whole

# A stack up to this size is kept, since opening its members again for each drop is slow.
KEPT_STACK_BYTES = 2**28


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
