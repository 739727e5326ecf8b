"""The air: all that happens to a signal between the channel model and the ADCs.

`before_hearing` runs where the channels are drawn: once for all schedulers, and perhaps long before
a slot is played. So what it has noted travels with each slot's drops, as `Notes`. After the
decision, a `Passage` takes the sendings through the parts.
"""

import copy
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mmlearn.cell.parts import SlotPart
from mmlearn.channels.base import Stream
from mmlearn.channels.source import DropSource
from mmlearn.core.decisions import require_finite
from mmlearn.core.drops import Drops
from mmlearn.core.errors import InputError
from mmlearn.core.fields import CHANNELS
from mmlearn.core.parts import overrides
from mmlearn.core.sending import Sending


class Notes(NamedTuple):
    """A memory as `before_hearing` left it in one slot. missed: keys that it sought in vain."""

    values: dict[Any, Any]
    missed: frozenset[Any]


class AirMemory(dict[Any, Any]):
    """A dict for a part's own state on some drops, which also draws its random numbers.

    source, numbers, split: which drops these are.
    drop_count: the length of the axis of the drops, which holds every cell of every copy.
    drawn: in `before_hearing`, the slot's true drops as they were before any part of the air.
    """

    drawn: Drops

    def __init__(
        self, source: DropSource, numbers: Sequence[int], split: str, stream: int, copies: int = 1
    ) -> None:
        self.source, self.numbers, self.split, self._copies = source, numbers, split, copies
        keys = source.drop_keys(numbers, split)
        self.drop_count = copies * len(keys)
        self._generators = [key.generator(Stream.AIR, stream) for key in keys]
        self._missed: set[Any] = set()
        self._notes = Notes({}, frozenset())

    def uniform(self, *shape: int) -> Tensor:
        """[drops, *shape] new numbers in [0, 1).

        They depend on the drop and on how many were drawn before, never on the batch. So draw as
        many in a slot whatever was decided, and every scheduler meets the same.
        """
        values = torch.from_numpy(np.stack([rng.random(shape) for rng in self._generators]))
        values = values.to(self.source.device, self.source.dtype)
        # Rounding to single precision must not reach 1.
        return torch.cat([values.clamp_max(1 - 2**-24)] * self._copies)

    def __contains__(self, key: object) -> bool:
        is_held = super().__contains__(key)
        if not is_held:
            self._missed.add(key)
        return is_held

    def get(self, key: Any, default: Any = None) -> Any:
        return self[key] if key in self else default  # noqa: SIM401

    def notes(self) -> Notes:
        """Of this moment, so that a later slot's changes in place do not reach them."""
        earlier = self._notes.values
        values = {key: _copied(value, earlier.get(key)) for key, value in self.items()}
        self._notes = Notes(values, frozenset(self._missed - values.keys()))
        return self._notes

    def recall(self, notes: Notes) -> None:
        """Take in a slot's notes, in place of those of the slot before."""
        for key in self._notes.values:
            self.pop(key, None)
        self._notes = notes
        self.update({key: self._for_each_copy(value) for key, value in notes.values.items()})

    def used_before_hearing(self) -> dict[Any, Any]:
        """What is now under each key that `before_hearing` has set or sought."""
        return {key: self.get(key) for key in (*self._notes.values, *self._notes.missed)}

    def _for_each_copy(self, value: Any) -> Any:
        """An array with a row for each drop, or for each of its subcarriers, is repeated."""
        drops = self.drop_count // self._copies
        rows = (drops,), (drops * self.source.system.subcarriers,)
        if isinstance(value, Tensor | np.ndarray) and value.shape[:1] in rows:
            return value[np.tile(np.arange(len(value)), self._copies)]
        return _copied(value)


def _copied(value: Any, earlier: Any = None) -> Any:
    """earlier: a copy that may still serve, since the notes of all slots may be kept at once."""
    if isinstance(value, Tensor):
        is_unchanged = isinstance(earlier, Tensor) and earlier.equal(value)
        return earlier if is_unchanged else value.clone()
    return copy.copy(value) if isinstance(value, np.ndarray | list | dict | set) else value


@dataclass(frozen=True)
class Air(SlotPart):
    """A part of the air. A subclass writes any of `before_hearing`, `sent` and `expected`.

    A part has one memory. All schedulers share what `before_hearing` notes there, as they share the
    channels. The other methods see the drops of each scheduler, one scheduler after another, and so
    find those notes repeated along the axis of the drops. No decision can change the channels, so
    they may read the keys that `before_hearing` uses, and may not set them.

    A change of x dB multiplies a channel by 10^(x / 20). The drops hold channels [rows, K, N], and
    a sending holds those of its senders, [drops, subcarriers, S, N]. This part is a window that
    costs the first user 20 dB:

    ```python
    import torch
    import mmlearn

    class Window(mmlearn.Air):
        def before_hearing(self, drops, memory):
            loss_db = torch.zeros(memory.drop_count, memory.source.system.users)
            loss_db[:, 0] = 20
            return drops.attenuated(loss_db)

    clear, behind = (mmlearn.Scenario(air=air).probe().channel for air in ([], [Window()]))
    assert torch.allclose(behind[:, 0], clear[:, 0] / 10)
    ```
    """

    @property
    def changes_hearing(self) -> bool:
        """Whether it changes the drops before anyone hears them."""
        return type(self).before_hearing is not Air.before_hearing

    @property
    def changes_sendings(self) -> bool:
        """Whether it changes the true sending, beyond giving the powers that were asked."""
        return type(self).sent is not Air.sent

    @property
    def changes_expectations(self) -> bool:
        """Whether it changes the known sending."""
        return type(self).expected is not Air.expected

    def check(self, source: DropSource) -> None:
        """Refuse a source that this part does not fit."""

    def before_hearing(self, drops: Drops, memory: AirMemory) -> Drops:
        """The true drops of a slot, changed before anyone hears them, as by `drops.attenuated`.

        Under a CSI that tracks, the first slots come before slot 0.
        """
        return drops

    def sent(self, sending: Sending, memory: AirMemory) -> Sending:
        """The true sending after the decision, which gives the rates and the hearings."""
        return sending

    def expected(self, sending: Sending, memory: AirMemory) -> Sending:
        """The known sending, which gives a link that adapts its expected rates.

        It is asked before `sent`. A change that the base station knows of belongs in both.
        """
        return sending


# Where the true drops of a slot keep the notes of `before_hearing`, in their own memory.
_NOTES = "notes of the air"
# The methods that may read those notes. None of our own does.
_READERS = ("sent", "expected", "offered_fields")


def through_the_air(
    parts: Sequence[Air],
    slots: Iterable[Drops],
    source: DropSource,
    numbers: Sequence[int],
    split: str,
) -> Iterator[Drops]:
    """The true drops of consecutive slots, after each part's `before_hearing`.

    parts: with the power last, whereas `Passage` has it first.
    """
    acting = [
        ((place + 1) % len(parts), part, AirMemory(source, numbers, split, stream=2 * place))
        for place, part in enumerate(parts)
        if part.changes_hearing
    ]
    for drawn in slots:
        drops, notes = drawn, {}
        for place_in_passage, part, memory in acting:
            memory.drawn = drawn
            drops = _checked_drops(part, drops, part.before_hearing(drops, memory))
            if any(overrides(part, method) for method in _READERS):
                notes[place_in_passage] = memory.notes()
        yield drops.with_memory({_NOTES: notes}) if notes else drops


def _checked_drops(part: Air, before: Drops, after: object) -> Drops:
    name = f"{type(part).__name__}.before_hearing"
    if not isinstance(after, Drops) or len(after) != len(before) or "channel" not in after:
        raise InputError(f"{name} must return Drops with a channel, and a row for each row")
    # Otherwise a scheduler that chooses its beams would escape the change.
    unchanged = [field for field in CHANNELS if after.shares_field(field, before)]
    if unchanged == ["beamspace"]:
        after = after.replace(beamspace=None)
    elif unchanged == ["channel"] and "beamspace" in after:
        raise InputError(f"{name} changes beamspace and not channel: change both, or channel")
    return after.stamped(before.seeds, before.slot, before.combiner)


class Passage:
    """The air after the decision, for all the copies of a cell at once.

    memories: each part with its memory.
    """

    def __init__(
        self,
        parts: Sequence[Air],
        source: DropSource,
        numbers: Sequence[int],
        split: str,
        copies: int,
    ) -> None:
        self.memories = [
            (part, AirMemory(source, numbers, split, 2 * place + 1, copies))
            for place, part in enumerate(parts)
        ]

    def begin_slot(self, truth: Drops) -> None:
        """Give each part what its `before_hearing` noted when these true drops were drawn."""
        for place, notes in truth.memory.get(_NOTES, {}).items():
            self.memories[place][1].recall(notes)

    def sent(self, true: Sending) -> Sending:
        return self._changed(true, "sent")

    def expected(self, known: Sending) -> Sending:
        return self._changed(known, "expected")

    def _changed(self, sending: Sending, method: str) -> Sending:
        for part, memory in self.memories:
            if overrides(part, method):
                # A user's part may work in place.
                shown = replace(
                    sending, users=sending.users.clone(), channel=sending.channel.clone()
                )
                noted = memory.used_before_hearing()
                after = getattr(part, method)(shown, memory)
                _check_sending(f"{type(part).__name__}.{method}", sending, after)
                _check_memory(f"{type(part).__name__}.{method}", noted, memory)
            else:
                after = getattr(part, method)(sending, memory)
            sending = sending if after is sending else replace(after, is_altered=True)
        return sending


def _check_memory(name: str, noted: dict[Any, Any], memory: AirMemory) -> None:
    for key, value in noted.items():
        if memory.get(key) is not value:
            raise InputError(
                f"{name} sets memory[{key!r}], which before_hearing uses. All schedulers share the "
                "channels, so before_hearing cannot see what follows a decision: use another key"
            )


def _check_sending(name: str, before: Sending, after: object) -> None:
    if not isinstance(after, Sending) or after.channel.shape != before.channel.shape:
        raise InputError(f"{name} must return a Sending, with a channel of the same shape")
    if not after.users.equal(before.users):
        raise InputError(f"{name} cannot change who sends: lower a user's power instead")
    for field in ("channel", "interferers"):
        require_finite(f"the {field} of {name}", getattr(after, field))
    same_draws = after.possible_channels is before.possible_channels is not None
    if same_draws and not after.channel.equal(before.channel):
        raise InputError(f"{name} changes channel, so it must change possible_channels alike")
