"""The parts of the air as they run: their order, their memories, and the checks on them."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

from mmlearn.cell.air.base import Air
from mmlearn.cell.air.memory import AirMemory
from mmlearn.channels.source import DropSource
from mmlearn.core.decisions import require_finite
from mmlearn.core.drops import Drops
from mmlearn.core.errors import InputError
from mmlearn.core.fields import CHANNELS
from mmlearn.core.parts import departs_from, is_built_in
from mmlearn.core.sending import Sending

# Where the true drops of a slot keep the notes of `before_hearing`, in their own memory.
_NOTES = "notes of the air"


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
        if departs_from(part, Air, "before_hearing")
    ]
    for drawn in slots:
        drops, notes = drawn, {}
        for place_in_passage, part, memory in acting:
            memory.drawn = drawn
            drops = _checked_drops(part, drops, part.before_hearing(drops, memory))
            if _may_read_its_notes(part):
                notes[place_in_passage] = memory.notes()
        yield drops.with_memory({_NOTES: notes}) if notes else drops


def _may_read_its_notes(part: Air) -> bool:
    readers = ("sent", "expected", "offered_fields")
    return not is_built_in(part) and any(departs_from(part, Air, method) for method in readers)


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
            if is_built_in(part):
                after = getattr(part, method)(sending, memory)
            elif departs_from(part, Air, method):
                # A user's part may work in place.
                shown = replace(
                    sending, users=sending.users.clone(), channel=sending.channel.clone()
                )
                noted = memory.used_before_hearing()
                after = getattr(part, method)(shown, memory)
                _check_sending(f"{type(part).__name__}.{method}", sending, after)
                _check_memory(f"{type(part).__name__}.{method}", noted, memory)
            else:
                continue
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
