"""The parts of the air as they run: their order, their memories, and the checks on them."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from mmlearn.cell.air.base import Air, AirMemory
from mmlearn.core.decisions import require_finite
from mmlearn.core.drops import Drops
from mmlearn.core.errors import InputError
from mmlearn.core.fields import CHANNELS
from mmlearn.core.parts import departs_from, is_built_in
from mmlearn.core.sending import Sending
from mmlearn.data.source import DropSource


def through_the_air(
    parts: Sequence[Air],
    slots: Iterable[Drops],
    source: DropSource,
    numbers: Sequence[int],
    split: str,
) -> Iterator[Drops]:
    """The true drops of consecutive slots, after each part's `before_hearing`."""
    acting = [
        (part, AirMemory(source, numbers, split, stream=2 * place))
        for place, part in enumerate(parts)
        if departs_from(part, Air, "before_hearing")
    ]
    for drawn in slots:
        drops = drawn
        for part, memory in acting:
            memory.drawn = drawn
            drops = _checked_drops(part, drops, part.before_hearing(drops, memory))
        yield drops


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
                after = getattr(part, method)(shown, memory)
                _check_sending(f"{type(part).__name__}.{method}", sending, after)
            else:
                continue
            sending = sending if after is sending else replace(after, is_altered=True)
        return sending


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
