"""A batch of drops, or the part of it that someone may know."""

import difflib
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import lru_cache
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from mmlearn.core.errors import InputError, suggestion
from mmlearn.core.fields import CHANNELS, FIELDS, Deferred, Field, Lent
from mmlearn.phy.tensors import from_db, scaled_users, take_users

# As the `combiner` of drops: `channel` is on all M beams, of which N are chosen after the users.
FOLLOW = "follow"

# What drops hold besides their fields.
_ATTRIBUTES = frozenset({"seeds", "slot", "combiner", "_held", "_added", "_memory"})

# A field is given as a tensor, or as a function that makes it on first use. None removes it.
Value = Tensor | Deferred | Callable[[], Tensor] | None


class MissingFieldError(InputError):
    """A field was read that the drops do not hold."""


def _equal_shares(directions: Tensor) -> Tensor:
    present = (~directions[..., 0].isnan()).to(directions.dtype)
    return present / present.sum(-1, keepdim=True).clamp_min(1)


# Where a field is not given, it follows from its special case.
_IMPLIED: dict[str, tuple[str, Callable[[Tensor], Tensor]]] = {
    "chosen_beams": ("beams", lambda beams: beams),
    "directions": ("angles", lambda angles: torch.stack([angles, angles * 0], -1)),
    "path_shares": ("directions", _equal_shares),
}


class Drops:
    """Named tensors about a batch of drops, batch first. Each is a *field*, such as `channel`.

    A field is read as an attribute, and reading one that is absent is an error. The manual lists
    the built-in ones, and `with_field` adds any other. Every method returns new drops.

    With F subcarriers a drop takes F consecutive rows, one for each. `seeds` [drops] gives each
    row its own random numbers, and `slot` counts the time slots of a `Cell`.
    `combiner` is the system's, and tells whether `channel` has passed a second stage. Under
    `beams=follow` it is "follow", and `channel` is on all M beams.
    """

    # The descriptions of the fields that `with_field` has added. It is never changed in place.
    # `__getattr__` reads it even while drops are being unpickled, so the class has one too.
    _added: dict[str, Field] = {}  # noqa: RUF012

    def __init__(
        self,
        *,
        seeds: Tensor | None = None,
        slot: int = 0,
        combiner: str = "one_stage",
        **fields: Value,
    ) -> None:
        self._held: dict[str, Tensor | Deferred] = {}
        self._memory: dict[Any, Any] | None = None
        self.slot, self.combiner = slot, combiner
        self._hold(fields)
        if seeds is None:
            if not self._held:
                raise InputError("Drops needs at least one field, such as channel=")
            first = self._required(next(iter(self._held)))
            seeds = torch.arange(first.shape[0], device=first.device)
        self.seeds = seeds
        self._check_rows(self._held)

    # Reading

    def __getattr__(self, name: str) -> Tensor:
        if name in FIELDS or name in self._added:
            return self._required(name)
        known = [*FIELDS, *self._added]
        raise AttributeError(f"Drops has no field {name!r}{suggestion(name, known)}")

    def __setattr__(self, name: str, value: Any) -> None:
        """An assigned field would hide the held one from some readers, and not from the others."""
        if name not in _ATTRIBUTES:
            fields = [*FIELDS, *self._added]
            for meant in difflib.get_close_matches(name, fields, 1, 0.9):
                raise AttributeError(
                    f"drops.{name} cannot be assigned: write drops = drops.replace({meant}=...)"
                )
        object.__setattr__(self, name, value)

    def __contains__(self, name: str) -> bool:
        return name in self._held or (name in _IMPLIED and _IMPLIED[name][0] in self)

    def __len__(self) -> int:
        return self.seeds.shape[0]

    def get(self, name: str) -> Tensor | None:
        """A field, or None if it is absent."""
        value = self._held.get(name)
        if value is None and name in _IMPLIED:
            special, derive = _IMPLIED[name]
            return derive(self._required(special)) if special in self else None
        return value.value if isinstance(value, Deferred) else value

    def of_users(self, name: str, users: Tensor) -> Tensor:
        """A field at users [drops, n], with zeros for -1. A moving one is made only for them."""
        value = self._held.get(name)
        if isinstance(value, Deferred):
            return value.take(users)
        return take_users(self._required(name), users)

    @property
    def held_fields(self) -> dict[str, Field]:
        """The description of each field that is held, by name."""
        return {name: self._added.get(name) or FIELDS[name] for name in self._held}

    @property
    def memory(self) -> dict[Any, Any]:
        """A scheduler's own state on these drops. It is empty in slot 0, and lasts to the last."""
        if self._memory is None:
            self._memory = {}
        return self._memory

    @property
    def device(self) -> torch.device:
        return self.seeds.device

    def generators(self, stream: int = 0) -> Iterator[np.random.Generator]:
        """One generator a row. It depends on the row and `stream`, never on the batch."""
        return (np.random.default_rng([seed, stream]) for seed in self.seeds.tolist())

    def uniform(self, *shape: int) -> Tensor:
        """[drops, *shape] numbers in [0, 1), the same for a drop in whatever batch it comes."""
        values = np.stack([rng.random(shape, dtype=np.float32) for rng in self.generators()])
        return torch.from_numpy(values).to(self.device)

    # Other fields

    def replace(self, **fields: Value) -> Self:
        """With these fields set, and without those that are given as None."""
        drops: Self = self._with(self.seeds, dict(self._held))
        drops._hold(fields)
        drops._check_rows(fields)
        return drops

    def with_field(self, field: Field | str, values: Value) -> Self:
        """With a field of your own, which schedulers and networks then read by its name.

        field: its description, or just its name if it has a value for each user.
        """
        field = field if isinstance(field, Field) else Field(field)
        if field.name in FIELDS or hasattr(Drops, field.name) or field.name in vars(self):
            raise InputError(f"Drops has a {field.name!r} already: give your field another name")
        drops: Self = self._with(self.seeds, self._held)
        drops._added = self._added | {field.name: field}
        return drops.replace(**{field.name: values})

    def only(self, names: Iterable[str]) -> Self:
        """The same drops with every other field removed, and with these ones ready to read."""
        held = {name: value for name in names if (value := self.get(name)) is not None}
        return self._with(self.seeds, held)

    def taking(self, other: Self, **names: str) -> Self:
        """With fields of `other`, as in `taking(other, new_name="its_name")`. None is made yet."""
        drops: Self = self._with(self.seeds, self._held)
        drops._added = other._added | self._added
        return drops.replace(**{new: other._held[old] for new, old in names.items()})

    def mapped(self, name: str, change: Callable[[Tensor], Tensor]) -> Self:
        """With one field changed, by a function that treats each user by itself."""
        value = self._held[name]
        changed = value.mapped(change) if isinstance(value, Deferred) else change(value)
        return self.replace(**{name: changed})

    def attenuated(self, loss_db: Tensor) -> Self:
        """With each user's channel weaker by loss_db [drops, K], on all beams and subcarriers."""
        rows = len(self)
        if loss_db.ndim != 2 or rows % len(loss_db):
            raise InputError(f"attenuated takes a loss [drops, users], not {list(loss_db.shape)}")
        by_row = loss_db.to(self.device).repeat_interleave(rows // len(loss_db), 0)
        amplitudes = from_db(-by_row / 2)

        def weaker(name: str) -> Deferred:
            def pick(users: Tensor) -> Tensor:
                channel = self.of_users(name, users)
                return channel * take_users(amplitudes, users)[..., None].to(channel.real)

            return Deferred(lambda: scaled_users(self._required(name), amplitudes), pick)

        return self.replace(**{name: weaker(name) for name in CHANNELS if name in self})

    def lending(self, names: Iterable[str]) -> Self:
        """With copies of these fields, of which `left_as_lent` can tell later if they were used."""

        def lent(name: str) -> Lent:
            return Lent(
                lambda: self._required(name).clone(),
                lambda users: self.of_users(name, users).clone(),
            )

        return self.replace(**{name: lent(name) for name in names})

    def shares_field(self, name: str, other: Self) -> bool:
        """Whether both hold the very same value of a field. Nothing is made to find out."""
        return name in self._held and self._held[name] is other._held.get(name)

    def left_as_lent(self, name: str, lender: Self) -> bool:
        """Whether a lent field was only left in place: neither named since, nor changed."""
        value = self._held.get(name)
        if not isinstance(value, Lent):
            return False
        # A copy that has been read may have been changed in place.
        return not value.is_made or torch.allclose(value.value, lender._required(name), 0, 0, True)

    # Other rows, or other attributes

    def __getitem__(self, rows: slice | Tensor) -> Self:
        """Some of the rows. Unless that is all of them, their memory starts empty."""
        if isinstance(rows, slice) and rows.indices(len(self)) == (0, len(self), 1):
            return self._with(self.seeds, self._held)
        held = {name: value[rows] for name, value in self._held.items()}
        return self._with(self.seeds[rows], held).with_memory(None)

    def split(self, parts: int) -> list[Self]:
        """The rows in this many equal parts, each with an empty memory."""
        if parts == 1:
            return [self.with_memory(None)]
        size = len(self) // parts
        pieces = [
            [value[at : at + size] for at in range(0, len(self), size)]
            if isinstance(value, Deferred)
            else value.split(size)
            for value in self._held.values()
        ]
        blank: Self = self.with_memory(None)
        return [
            blank._with(seeds, dict(zip(self._held, values, strict=True)))
            for seeds, *values in zip(self.seeds.split(size), *pieces, strict=True)
        ]

    def tiled(self, copies: int) -> Self:
        """All the rows `copies` times over. Nothing is copied until it is read."""

        def tile(name: str) -> Deferred:
            def pick(users: Tensor) -> Tensor:
                side_by_side = users.unflatten(0, (copies, -1)).transpose(0, 1).flatten(1)
                taken = self.of_users(name, side_by_side).unflatten(1, (copies, -1))
                return taken.transpose(0, 1).flatten(0, 1)

            return Deferred(lambda: torch.cat([self._required(name)] * copies), pick)

        if copies == 1:
            return self._with(self.seeds, self._held)
        return self._with(self.seeds.repeat(copies), {name: tile(name) for name in self._held})

    def with_memory(self, memory: dict[Any, Any] | None) -> Self:
        """The same drops with another `memory`. None starts an empty one."""
        drops: Self = self._with(self.seeds, self._held)
        drops._memory = memory
        return drops

    def stamped(self, seeds: Tensor, slot: int, combiner: str, **fields: Value) -> Self:
        """`replace`, with other attributes too."""
        drops: Self = self._with(seeds, dict(self._held))
        drops.slot, drops.combiner = slot, combiner
        drops._hold(fields)
        drops._check_rows(fields if seeds is self.seeds else drops._held)
        return drops

    def to(self, device: torch.device | str) -> Self:
        held = {
            name: value.to(device, self.device) if isinstance(value, Deferred) else value.to(device)
            for name, value in self._held.items()
        }
        return self._with(self.seeds.to(device), held)

    def _with(self, seeds: Tensor, held: dict[str, Any]) -> Self:
        """A copy that holds these. It skips the checks, which a part of checked drops passes."""
        drops: Self = object.__new__(type(self))
        vars(drops).update(vars(self), seeds=seeds, _held=held)
        return drops

    def _hold(self, fields: Mapping[str, Value]) -> None:
        for name, value in fields.items():
            if value is None:
                self._held.pop(name, None)
            elif name in FIELDS or name in self._added:
                self._held[name] = Deferred(value) if callable(value) else value
            else:
                # Were any name taken, `replace(chanel=estimate)` would hand over the truth.
                raise InputError(
                    f"Drops has no field {[name]}; it has {', '.join([*FIELDS, *self._added])}. "
                    f"To add one of your own, call with_field({name!r}, values)"
                )

    def _check_rows(self, names: Iterable[str]) -> None:
        # `len` would fix the number of drops in an exported program.
        rows = self.seeds.shape[0]
        for name in names:
            value = self._held.get(name)
            if value is not None and not isinstance(value, Deferred) and value.shape[0] != rows:
                raise InputError(f"Drops field {name} has {len(value)} rows, not {rows}")

    def _required(self, name: str) -> Tensor:
        value = self.get(name)
        if value is None:
            raise MissingFieldError(
                f"these drops do not hold {describe(name)}. A scheduler is handed only the fields "
                f"that it declares: is {name!r} in its `needs`?"
            )
        return value


def describe(name: str) -> str:
    """The words that a message uses for a field."""
    return FIELDS[name].description if name in FIELDS else f"the field {name!r}"


def lacking(drops: Drops, needs: Iterable[str]) -> str | None:
    """Which of the needed fields these drops lack, as the end of a sentence, or None."""
    missing = [describe(name) for name in needs if name not in drops]
    return f"needs {' and '.join(missing)}, not known here" if missing else None


def check_field_names(owner: str, names: Iterable[str], drops: Drops) -> None:
    """Refuse a name that looks mistyped. Any other may belong to a part that is not in use."""
    for name in names:
        if name in FIELDS or name in drops:
            continue
        if len(str(name)) < 2:
            raise InputError(f"{owner} asks for {name!r}: `needs` and `uses` are tuples of names")
        if hint := _meant_field(name, tuple(drops.held_fields)):
            raise InputError(f"{owner} asks for {name!r}, which is no field{hint}")


# Every decision asks, and comparing words would take as long as the decision.
@lru_cache(maxsize=256)
def _meant_field(name: str, held: tuple[str, ...]) -> str:
    return suggestion(name, [*FIELDS, *held], 0.85)
