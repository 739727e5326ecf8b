"""What `torch.save` writes, as long as it is tensors and plain values."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

from mmlearn.readers.stored import NUMBER_KINDS, Cells, Node, Unread, check_size, in_memory

_LEGACY_SIGNATURE = torch.serialization.MAGIC_NUMBER.to_bytes(10, "little")


def is_legacy(start: bytes) -> bool:
    """Whether this is the format from before `torch.save` wrote zip archives."""
    return start.startswith(b"\x80") and _LEGACY_SIGNATURE in start[:32]


def read(path: Path, size: int) -> Node:
    check_size(path, size)
    try:
        contents = torch.load(path, map_location="cpu", weights_only=True)
    except Exception:
        return Unread(
            "cut off, or holds more than tensors and plain values; nothing else is unpickled. If "
            f"you trust it, load it with torch.load({str(path)!r}, weights_only=False), and save "
            "the channel alone with np.save('H.npy', H)"
        )
    return tree(contents)


def tree(value: Any) -> Node:
    """The tensors inside dicts and lists."""
    if isinstance(value, Mapping):
        return {str(key): tree(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return Cells((len(value),), [tree(item) for item in value], first=0)
    if not isinstance(value, torch.Tensor):
        return None
    if value.layout != torch.strided:
        return Unread("a sparse tensor; save it with torch.save(H.to_dense(), 'H.pt')")
    if value.dtype in (torch.bfloat16, torch.complex32):
        value = value.to(torch.complex64 if value.is_complex() else torch.float32)
    values = value.numpy(force=True)
    return in_memory(values) if values.dtype.kind in NUMBER_KINDS else None
