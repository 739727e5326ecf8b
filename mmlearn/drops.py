"""A batch of drops, or the part of it that someone may know."""

from collections.abc import Iterable, Iterator
from typing import Self

import numpy as np
import torch
from torch import Tensor

from mmlearn.errors import InputError

# Each field, with the words that messages use for it.
FIELDS = {
    "channel": "the channel on the chosen beams",
    "beamspace": "one channel for the whole band on all M beams",
    "beams": "the DFT beam of each RF chain",
    "angles": "the angles of arrival",
    "paths": "the path counts",
    "mean_power": "the users' long-term powers",
    "error_variance": "the variance of the estimation error",
    "weights": "the users' weights",
}


class Drops:
    """Tensors about a batch of drops, batch first. Reading a field that is absent is an error.

    With F subcarriers a drop takes F consecutive rows, one for each. `seeds` [drops] gives each
    row its own random numbers, and `slot` counts the time slots of a fairness run.
    """

    def __init__(
        self, *, seeds: Tensor | None = None, slot: int = 0, **fields: Tensor | None
    ) -> None:
        self._fields = {name: value for name, value in fields.items() if value is not None}
        if unknown := self._fields.keys() - FIELDS.keys():
            raise InputError(f"Drops has no field {sorted(unknown)}; it has {', '.join(FIELDS)}")
        if seeds is None:
            if not self._fields:
                raise InputError("Drops needs at least one field, such as channel=")
            first = next(iter(self._fields.values()))
            seeds = torch.arange(len(first), device=first.device)
        for name, value in self._fields.items():
            if len(value) != len(seeds):
                raise InputError(f"Drops field {name} has {len(value)} rows, not {len(seeds)}")
        self.seeds = seeds
        self.slot = slot

    @property
    def channel(self) -> Tensor:
        """Complex [drops, users, rf_chains]: the channel after the analog combiner."""
        return self._field("channel")

    @property
    def beamspace(self) -> Tensor:
        """Complex [drops, users, antennas]: the channel on every DFT beam."""
        return self._field("beamspace")

    @property
    def beams(self) -> Tensor:
        """int64 [drops, rf_chains]: the DFT beam of each chain."""
        return self._field("beams")

    @property
    def angles(self) -> Tensor:
        """[drops, users, most paths]: spatial angles in [-1, 1), and NaN past a user's paths."""
        return self._field("angles")

    @property
    def paths(self) -> Tensor:
        """int64 [drops, users]: each user's number of paths."""
        return self._field("paths")

    @property
    def mean_power(self) -> Tensor:
        """[drops, users]: each user's power per antenna, averaged over the fading."""
        return self._field("mean_power")

    @property
    def error_variance(self) -> Tensor:
        """[drops]: the variance of the error in each element of an estimated `channel`."""
        return self._field("error_variance")

    @property
    def weights(self) -> Tensor:
        """[drops, users]: positive weights of the users' rates."""
        return self._field("weights")

    @property
    def device(self) -> torch.device:
        return self.seeds.device

    def __len__(self) -> int:
        return len(self.seeds)

    def __contains__(self, name: str) -> bool:
        return name in self._fields

    def __getitem__(self, rows: slice | Tensor) -> Self:
        fields = {name: value[rows] for name, value in self._fields.items()}
        return type(self)(seeds=self.seeds[rows], slot=self.slot, **fields)

    def get(self, name: str) -> Tensor | None:
        return self._fields.get(name)

    def only(self, names: Iterable[str]) -> Self:
        """The same drops with every other field removed."""
        return type(self)(seeds=self.seeds, slot=self.slot, **{n: self.get(n) for n in names})

    def replace(self, **fields: Tensor | None) -> Self:
        return type(self)(seeds=self.seeds, slot=self.slot, **(self._fields | fields))

    def to(self, device: torch.device | str) -> Self:
        fields = {name: value.to(device) for name, value in self._fields.items()}
        return type(self)(seeds=self.seeds.to(device), slot=self.slot, **fields)

    def generators(self, stream: int = 0) -> Iterator[np.random.Generator]:
        """One generator a row. It depends on the row and `stream`, never on the batch."""
        return (np.random.default_rng([seed, stream]) for seed in self.seeds.tolist())

    def uniform(self, *shape: int) -> Tensor:
        """[drops, *shape] numbers in [0, 1), the same for a drop in whatever batch it comes."""
        values = np.stack([rng.random(shape, dtype=np.float32) for rng in self.generators()])
        return torch.from_numpy(values).to(self.device)

    def _field(self, name: str) -> Tensor:
        if name not in self._fields:
            raise InputError(
                f"these drops do not hold {FIELDS[name]}. A scheduler is handed only the fields "
                f"that it declares: is {name!r} in its `needs`?"
            )
        return self._fields[name]
