"""What a cell remembers of each user, and what the scheduler of each copy is told."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor

from mmlearn.cell.fairness import ProportionalFair, SumRate
from mmlearn.cell.outcome import SlotRecord, by_user
from mmlearn.cell.parts import SlotPart
from mmlearn.cell.scenario import Scenario
from mmlearn.core.drops import FOLLOW, Drops
from mmlearn.core.errors import InputError
from mmlearn.core.fields import CHANNELS, Field
from mmlearn.phy.tensors import scaled_users

# In bit/s/Hz: a user's `served_rate` before its first turn. It counts as one turn.
_FIRST_RATE = 3.0
_RATE_TURNS = 20


class History:
    """Each tensor is [drops, K], like `zeros`. The fairness is shown [copies, drops, K]."""

    def __init__(self, fairness: SumRate | ProportionalFair, copies: int, zeros: Tensor) -> None:
        self._fairness, self._zeros = fairness, zeros
        self._sent = self._delivered = self._failures = self._turns = zeros
        self._throughput = zeros.unflatten(0, (copies, -1)).clone()
        self._served_rate = zeros + _FIRST_RATE

    def known(self) -> dict[str, Tensor | None]:
        weights = self._fairness.weights(self._throughput.clone())
        return {
            "weights": None if weights is None else weights.reshape(self._zeros.shape),
            "sent": self._sent,
            "delivered": self._delivered,
            "throughput": self._throughput.flatten(0, 1),
            "served_rate": self._served_rate,
            "failures": self._failures,
        }

    def note(self, outcome: SlotRecord, carried: Tensor) -> None:
        """carried: what the link carried for each user, whether or not that was all data."""
        sent = by_user(outcome.users, outcome.users >= 0, self._zeros) > 0
        lost = by_user(outcome.users, outcome.failed, self._zeros) > 0
        # A gradient in the powers belongs to its own slot.
        self._delivered, carried = outcome.delivered.detach(), carried.detach()
        served = self._delivered.reshape(self._throughput.shape).clone()
        self._throughput = self._fairness.update(self._throughput, served)
        self._sent, self._turns = sent, self._turns + sent
        pace = sent / (self._turns + 1).clamp_max(_RATE_TURNS)
        self._served_rate = self._served_rate.lerp(carried, pace)
        self._failures = torch.where(sent, (self._failures + 1) * lost, self._failures)


class Briefing:
    """Adds the cell's own fields to what is known of the channel. It holds schedulers' memories.

    A field is made only if a scheduler reads it, and is then a copy that the scheduler may change.
    zeros: [copies x drops, K].
    """

    def __init__(self, scenario: Scenario, copies: int, zeros: Tensor) -> None:
        self._scenario, self._system, self._zeros = scenario, scenario.source.system, zeros
        self._drops = len(zeros) // copies
        self._memories: list[dict[Any, Any]] = [{} for _ in range(copies)]

    def known(
        self,
        observed: Iterable[Drops],
        state: Mapping[str, Tensor | None],
        parts: Iterable[tuple[SlotPart, dict[Any, Any]]],
    ) -> list[Drops]:
        """observed: what each copy knows of the channel.

        state: the built-in fields, each [copies x drops, K].
        parts: those that may offer further fields, each with its memory.
        """
        offered = [pair for part, memory in parts for pair in self._offered_by(part, memory)]
        known = []
        for copy, channel_known in enumerate(observed):
            own = {n: partial(self._rows, v, copy) for n, v in state.items() if v is not None}
            if self._scenario.source.beams == FOLLOW:
                chains = self._system.rf_chains
                own["chain_count"] = partial(torch.full_like, channel_known.seeds, chains)
            for name in CHANNELS if "backlog" in own else ():
                if name in channel_known:
                    own[name] = partial(_silenced, channel_known, name, own["backlog"])
            drops = channel_known.replace(**own)
            for field, values in offered:
                if field.name in drops:
                    raise InputError(
                        f"the field {field.name!r} exists already: choose another name"
                    )
                drops = drops.with_field(field, partial(self._rows, values, copy))
            known.append(drops.with_memory(self._memories[copy]))
        return known

    def _offered_by(self, part: SlotPart, memory: dict[Any, Any]) -> list[tuple[Field, Tensor]]:
        offered = []
        for key, given in part.offered_fields(memory, self._system).items():
            field = key if isinstance(key, Field) else Field(key)
            if field.reveals_channel and not self._scenario.csi.hands_over_the_truth:
                continue
            shape = self._zeros.shape if field.per_user else self._zeros.shape[:1]
            try:
                # A copy, since the part may change its own in place.
                values = torch.as_tensor(given).clone()
                further_axes = () if field.per_user else values.shape[1:]
                offered.append((field, values.expand(*shape, *further_axes)))
            except (RuntimeError, TypeError, ValueError):
                raise InputError(
                    f"{type(part).__name__}.offered_fields must give {field.name!r} as numbers "
                    f"that broadcast to {list(shape)}"
                ) from None
        return offered

    def _rows(self, values: Tensor, copy: int) -> Tensor:
        """One copy's part of values [copies x drops, ...], with a row for each subcarrier."""
        own = values[copy * self._drops : (copy + 1) * self._drops]
        own = own.to(self._zeros, memory_format=torch.contiguous_format, copy=True)
        band = self._system.subcarriers
        return own if band == 1 else own.repeat_interleave(band, 0)


def _silenced(observed: Drops, name: str, backlog: Any) -> Tensor:
    """A user with no data looks blocked, so that no scheduler spends a place on it."""
    return scaled_users(getattr(observed, name), backlog().sign())
