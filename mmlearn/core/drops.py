"""A batch of drops, or the part of it that someone may know; and a decision on them."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cached_property
from types import MappingProxyType
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from mmlearn.core.errors import InputError
from mmlearn.phy.tensors import take_users

# Each field, with the words that messages use for it.
FIELDS = {
    "channel": "the channel on the chosen beams",
    "beamspace": "one channel for the whole band on all M beams",
    "beams": "the DFT beam of each RF chain (a line array, and one stage)",
    "angles": "the angles of arrival at a line array",
    "paths": "the path counts",
    "mean_power": "the users' long-term powers",
    "error_variance": "the variance of the estimation error",
    "weights": "the users' weights",
    "chosen_beams": "the chosen DFT beams of the whole array",
    "directions": "the directions of arrival",
    "path_shares": "each path's share of its user's power",
    "delivered": "the rates delivered in the last slot",
    "throughput": "the users' average throughputs",
    "served_rate": "the users' average rates when served",
    "failures": "the failed blocks",
    "margin_db": "the outer loop's margins",
    "age": "the age of each estimate (csi=sounded)",
    "doppler": "the Doppler shifts (channel.speed_kmh)",
    "staleness": "the staleness of each estimate (csi=sounded)",
    "backlog": "the queues (traffic=frames or files)",
    "oldest_bits": "the size of the oldest packet (traffic=frames or files)",
    "wait": "the queues' waits (traffic=frames or files)",
    "slots_left": "deadlines (traffic.budget_ms)",
    "chain_count": "the number of RF chains behind beams=follow",
}
# As the `combiner` of drops: `channel` is on all M beams, of which N are chosen after the users.
FOLLOW = "follow"


class _Picks(NamedTuple):
    users: Tensor
    beams: Tensor | None = None
    candidates: Tensor | None = None


class Decision(_Picks):
    """What a scheduler returns when it has more to say than its users. It unpacks into three.

    users: int64 [drops, S], padded with -1.
    beams: int64 [drops, N], from a scheduler that chooses the DFT beams too.
    candidates: int64 [drops, S], the size of the candidate set at each step.
    margins_db: [drops, K], by how much the link lowers each user's estimated SINR before it
        chooses an MCS. They take the place of the outer loop's.
    """

    margins_db: Tensor | None = None
    # The values that tuning chose for this scheduler, of the link's open settings.
    _link_settings: Mapping[str, float] = MappingProxyType({})

    def __new__(
        cls,
        users: Tensor,
        beams: Tensor | None = None,
        candidates: Tensor | None = None,
        *,
        margins_db: Tensor | None = None,
    ) -> Self:
        decision = super().__new__(cls, users, beams, candidates)
        decision.margins_db = margins_db
        return decision

    def _replace(self, **changes: Any) -> Self:
        picks = {name: changes.pop(name, value) for name, value in self._asdict().items()}
        decision = type(self)(**picks)
        vars(decision).update(vars(self), **changes)
        return decision


def _equal_shares(directions: Tensor) -> Tensor:
    present = (~directions[..., 0].isnan()).to(directions.dtype)
    return present / present.sum(-1, keepdim=True).clamp_min(1)


# Where a field is not given, it follows from its special case.
_IMPLIED: dict[str, tuple[str, Callable[[Tensor], Tensor]]] = {
    "chosen_beams": ("beams", lambda beams: beams),
    "directions": ("angles", lambda angles: torch.stack([angles, angles * 0], -1)),
    "path_shares": ("directions", _equal_shares),
}


class Deferred:
    """A field that is costly and seldom read. It is made once, on first use.

    pick: makes it for the users [drops, n] alone, as `take_users` would, if that is cheaper.
    """

    def __init__(
        self, make: Callable[[], Tensor], pick: Callable[[Tensor], Tensor | None] | None = None
    ) -> None:
        self._make, self._pick = make, pick
        self._last: tuple[Tensor, Tensor] | None = None

    @cached_property
    def value(self) -> Tensor:
        return self._make()

    def take(self, users: Tensor) -> Tensor:
        """At users [drops, n]. The last answer is kept, since senders are scored and then heard."""
        if self._last is None or not self._last[0].equal(users):
            picked = self._pick(users) if self._pick and "value" not in vars(self) else None
            self._last = users.clone(), take_users(self.value, users) if picked is None else picked
        return self._last[1]

    def mapped(self, change: Callable[[Tensor], Tensor]) -> Self:
        """The field after a change that treats each user by itself."""
        return type(self)(lambda: change(self.value), lambda users: change(self.take(users)))

    def __getitem__(self, rows: int | slice | Tensor) -> Self:
        return type(self)(lambda: self.value[rows])

    def to(self, device: torch.device | str) -> Self:
        return self.mapped(lambda values: values.to(device))

    def __reduce__(self) -> tuple[Any, ...]:
        return torch.as_tensor, (self.value,)


class Drops:
    """Tensors about a batch of drops, batch first. Reading a field that is absent is an error.

    With F subcarriers a drop takes F consecutive rows, one for each. `seeds` [drops] gives each
    row its own random numbers, and `slot` counts the time slots of a `Cell`.
    `combiner` is the system's, and tells whether `channel` has passed a second stage. Under
    `beams=follow` it is "follow", and `channel` is on all M beams.
    """

    _memory: dict[Any, Any] | None = None

    def __init__(
        self,
        *,
        seeds: Tensor | None = None,
        slot: int = 0,
        combiner: str = "one_stage",
        **fields: Tensor | Deferred | None,
    ) -> None:
        self._fields = {name: value for name, value in fields.items() if value is not None}
        if seeds is None:
            _check_fields(self._fields, None)
            if not self._fields:
                raise InputError("Drops needs at least one field, such as channel=")
            first = self._field(next(iter(self._fields)))
            seeds = torch.arange(len(first), device=first.device)
        _check_fields(self._fields, len(seeds))
        self.seeds = seeds
        self.slot = slot
        self.combiner = combiner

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
        """int64 [drops, rf_chains]: the DFT beam of each chain, for a line and one stage only."""
        return self._field("beams")

    @property
    def chosen_beams(self) -> Tensor:
        """int64 [drops, rf_chains]: the indices into `beamspace` that the first stage takes."""
        return self._field("chosen_beams")

    @property
    def angles(self) -> Tensor:
        """[drops, users, most paths]: a line's spatial angles in [-1, 1), padded with NaN."""
        return self._field("angles")

    @property
    def directions(self) -> Tensor:
        """[drops, users, most paths, 2]: horizontal and vertical spatial angles, NaN padded."""
        return self._field("directions")

    @property
    def path_shares(self) -> Tensor:
        """[drops, users, most paths]: each path's share of `mean_power`, padded with 0."""
        return self._field("path_shares")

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
    def delivered(self) -> Tensor:
        """[drops, users]: what each user got through in the last slot, in bit/s/Hz of the band."""
        return self._field("delivered")

    @property
    def throughput(self) -> Tensor:
        """[drops, users]: a moving average of `delivered`."""
        return self._field("throughput")

    @property
    def served_rate(self) -> Tensor:
        """[drops, users]: a moving average of what the link carried for a user when it sent."""
        return self._field("served_rate")

    @property
    def failures(self) -> Tensor:
        """[drops, users]: in how many of its last turns in a row a user lost a block."""
        return self._field("failures")

    @property
    def margin_db(self) -> Tensor:
        """[drops, users]: the margin of the link's outer loop, and 0 where there is none."""
        return self._field("margin_db")

    @property
    def age(self) -> Tensor:
        """[drops, users]: how many slots ago each user's estimate was heard."""
        return self._field("age")

    @property
    def doppler(self) -> Tensor:
        """[drops, users]: each user's largest Doppler shift, in cycles a slot."""
        return self._field("doppler")

    @property
    def staleness(self) -> Tensor:
        """[drops, users]: 1 - J0(2 pi doppler age)^2, the share of the channel that is news."""
        return self._field("staleness")

    @property
    def backlog(self) -> Tensor:
        """[drops, users]: the bits in each user's queue."""
        return self._field("backlog")

    @property
    def oldest_bits(self) -> Tensor:
        """[drops, users]: the bits that are left of each user's oldest packet."""
        return self._field("oldest_bits")

    @property
    def wait(self) -> Tensor:
        """[drops, users]: how many slots the oldest packet has waited."""
        return self._field("wait")

    @property
    def slots_left(self) -> Tensor:
        """[drops, users]: the slots in which the oldest packet can still be sent, this one too."""
        return self._field("slots_left")

    @property
    def chain_count(self) -> Tensor:
        """int64 [drops]: under `beams=follow`, N, how many of the M beams will be chosen."""
        return self._field("chain_count")

    @property
    def memory(self) -> dict[Any, Any]:
        """A scheduler's own state on these drops. It is empty in slot 0, and lasts to the last."""
        if self._memory is None:
            self._memory = {}
        return self._memory

    @property
    def device(self) -> torch.device:
        return self.seeds.device

    def __len__(self) -> int:
        return self.seeds.shape[0]

    def __contains__(self, name: str) -> bool:
        return name in self._fields or (name in _IMPLIED and _IMPLIED[name][0] in self)

    def __getitem__(self, rows: slice | Tensor) -> Self:
        if isinstance(rows, slice) and rows.indices(len(self)) == (0, len(self), 1):
            return self._with(self.seeds, self._fields)
        fields = {name: value[rows] for name, value in self._fields.items()}
        return self._with(self.seeds[rows], fields)._remembering(None)

    def get(self, name: str) -> Tensor | None:
        value = self._fields.get(name)
        if value is None and name in _IMPLIED:
            special, derive = _IMPLIED[name]
            return derive(self._field(special)) if special in self else None
        return value.value if isinstance(value, Deferred) else value

    def of_users(self, name: str, users: Tensor) -> Tensor:
        """A field at users [drops, n], with zeros for -1. A moving one is made only for them."""
        field = self._fields.get(name)
        if isinstance(field, Deferred):
            return field.take(users)
        return take_users(self._field(name), users)

    def only(self, names: Iterable[str]) -> Self:
        """The same drops with every other field removed, and with these ones ready to read."""
        fields = {name: value for name in names if (value := self.get(name)) is not None}
        return self._with(self.seeds, fields)

    def replace(self, **fields: Tensor | Deferred | None) -> Self:
        return self.stamped(self.seeds, self.slot, self.combiner, **fields)

    def stamped(
        self, seeds: Tensor, slot: int, combiner: str, **fields: Tensor | Deferred | None
    ) -> Self:
        """`replace`, with other attributes too."""
        _check_fields(fields if seeds is self.seeds else self._fields | fields, seeds.shape[0])
        merged = {name: v for name, v in (self._fields | fields).items() if v is not None}
        drops = self._with(seeds, merged)
        drops.slot, drops.combiner = slot, combiner
        return drops

    def to(self, device: torch.device | str) -> Self:
        fields = {name: value.to(device) for name, value in self._fields.items()}
        return self._with(self.seeds.to(device), fields)

    def generators(self, stream: int = 0) -> Iterator[np.random.Generator]:
        """One generator a row. It depends on the row and `stream`, never on the batch."""
        return (np.random.default_rng([seed, stream]) for seed in self.seeds.tolist())

    def uniform(self, *shape: int) -> Tensor:
        """[drops, *shape] numbers in [0, 1), the same for a drop in whatever batch it comes."""
        values = np.stack([rng.random(shape, dtype=np.float32) for rng in self.generators()])
        return torch.from_numpy(values).to(self.device)

    def _with(self, seeds: Tensor, fields: dict[str, Any]) -> Self:
        """Skips the checks, which a part of checked drops cannot fail."""
        drops = object.__new__(type(self))
        drops._fields, drops.seeds = fields, seeds
        drops.slot, drops.combiner, drops._memory = self.slot, self.combiner, self._memory
        return drops

    def _tiled(self, copies: int) -> Self:
        """All the rows `copies` times over. Nothing is copied until it is read."""

        def tile(name: str) -> Deferred:
            def pick(users: Tensor) -> Tensor:
                side_by_side = users.unflatten(0, (copies, -1)).transpose(0, 1).flatten(1)
                taken = self.of_users(name, side_by_side).unflatten(1, (copies, -1))
                return taken.transpose(0, 1).flatten(0, 1)

            return Deferred(lambda: torch.cat([self._field(name)] * copies), pick)

        if copies == 1:
            return self._with(self.seeds, self._fields)
        return self._with(self.seeds.repeat(copies), {name: tile(name) for name in self._fields})

    def _remembering(self, memory: dict[Any, Any] | None) -> Self:
        self._memory = memory
        return self

    def _field(self, name: str) -> Tensor:
        value = self.get(name)
        if value is None:
            raise InputError(
                f"these drops do not hold {FIELDS[name]}. A scheduler is handed only the fields "
                f"that it declares: is {name!r} in its `needs`?"
            )
        return value


def _check_fields(fields: Mapping[str, Tensor | Deferred | None], rows: int | None) -> None:
    for name, value in fields.items():
        if value is not None and name not in FIELDS:
            raise InputError(f"Drops has no field {[name]}; it has {', '.join(FIELDS)}")
        if rows is not None and not isinstance(value, Deferred | None) and value.shape[0] != rows:
            raise InputError(f"Drops field {name} has {len(value)} rows, not {rows}")
