"""Drops from an array that is already in memory."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from mmlearn.core.errors import InputError
from mmlearn.readers.files.catalogue import Catalogue
from mmlearn.readers.files.channels import FileChannels
from mmlearn.readers.formats import pt
from mmlearn.readers.stored import NUMBER_KINDS, Node, in_memory


class ArrayChannels(FileChannels):
    """Channels in a NumPy array or a tensor, which is copied and then read as a file would be.

    array: it may also be a dict of arrays, such as path gains and their delays.
    The other arguments are those of `FileChannels`.
    """

    def __init__(
        self,
        array: Any,
        axes: Sequence[str] | None,
        variable: str | None = None,
        select: Mapping[str, int | None] | None = None,
        normalize: str = "user",
        portion: Sequence[float] = (0, 1),
        element_order: Sequence[str] | None = None,
        layouts: Sequence[Sequence[str]] | None = None,
        user_beam: str = "first",
        carrier_hz: float | None = None,
        skip_subcarriers: Sequence[int] | None = None,
        align_phases: bool = False,
    ) -> None:
        self._contents = _copied(array)
        super().__init__(
            None,
            axes,
            variable=variable,
            select=select,
            normalize=normalize,
            portion=portion,
            element_order=element_order,
            layouts=layouts,
            user_beam=user_beam,
            carrier_hz=carrier_hz,
            skip_subcarriers=skip_subcarriers,
            align_phases=align_phases,
        )

    def _catalogue(self, path: str | Path | None) -> Catalogue:
        return Catalogue(Path("memory"), self._contents)


def _copied(array: Any) -> Node:
    """A copy, so that what was checked and hashed cannot change afterwards."""
    if isinstance(array, Mapping):
        return {str(name): _copied(member) for name, member in array.items()}
    if isinstance(array, torch.Tensor):
        return pt.tree(array.detach().to_dense().clone())
    if not isinstance(array, np.ndarray) or array.dtype.kind not in NUMBER_KINDS:
        kind = getattr(array, "dtype", type(array).__name__)
        raise InputError(f"channel.array must be a NumPy array or a tensor of numbers, not {kind}")
    return in_memory(np.array(np.ma.filled(array, 0)))
