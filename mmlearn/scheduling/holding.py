"""Keeping the same senders for some slots, so that the neighbours can foresee the interference."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from mmlearn.cell.scenario import Scenario
from mmlearn.core.choices import Choices, Turn
from mmlearn.core.decisions import Decision
from mmlearn.core.drops import Drops
from mmlearn.core.errors import require_integer
from mmlearn.core.system import System
from mmlearn.phy.tensors import user_mask
from mmlearn.scheduling.scheduler import Scheduler, seen_by
from mmlearn.scheduling.wrapper import Wrapper
from mmlearn.search.candidates import CandidateRates
from mmlearn.search.local_search import pad_last

_SLOTS = (16, 1, 4, 8, 32)


class Held(Wrapper):
    """`scheduler`, whose senders are kept for `slots` slots. None is tuned, and otherwise 16.

    All cells take new senders in the same slots. In between, a sender whose queue has run dry gives
    up its place. One of those whom `scheduler` would choose now takes it, if that raises the sum
    rate and leaves no more senders than `scheduler` has chosen. `scheduler` is asked in every slot,
    so whatever it remembers stays up to date.

    scheduler: as for `Tuned`, it may be a class with its `parameters`.
    """

    _own_settings = ("slots",)
    _own_uses = ("backlog", "channel")

    def __init__(
        self,
        scheduler: Scheduler | type[Scheduler] | str,
        slots: int | None = None,
        **parameters: Any,
    ) -> None:
        if slots is not None:
            require_integer("scheduler.slots", slots)
        self.slots = slots
        super().__init__(scheduler, parameters)

    def schedule(self, drops: Drops, system: System) -> Decision:
        """A held sender keeps its power, but gets the fresh margin, which no neighbour notices."""
        fresh, kept = self.ask(drops, system), drops.memory.get("held decision")
        if kept is None or drops.slot % (self.slots or _SLOTS[0]) == 0:
            kept = fresh
        else:
            kept = kept.replace(margins_db=fresh.margins_db)
            if "backlog" in drops:
                kept = _refilled(kept, fresh, drops, seen_by(self, drops, system))
        drops.memory["held decision"] = kept
        return kept

    def _own_warm_up(self, scenario: Scenario) -> int:
        """The first senders are chosen with no past, so their turn should not count."""
        return self.slots or max(_SLOTS)

    def _own_grid(self, drops: Drops, system: System) -> Mapping[str, Choices]:
        values = Choices(
            _SLOTS, turn=Turn.HOLD, optional=True, free=True, rounds=1, limits=(1, 1024)
        )
        return {"slots": values} if self.slots is None else {}


def _refilled(kept: Decision, fresh: Decision, drops: Drops, system: System) -> Decision:
    has_data = drops.backlog > 0
    users = pad_last(kept.users.where(has_data.gather(1, kept.users.clamp_min(0)), -1))
    stays = user_mask(users, system.users)
    waiting = user_mask(fresh.users, system.users) & has_data & ~stays
    rates = None
    if "channel" in drops:
        rates = CandidateRates(drops.channel, system.snr, system.distortion, system.receiver)
    # The scheduler within may want fewer than S senders.
    places = (fresh.users >= 0).sum(1, keepdim=True)
    for _ in range(system.scheduled):
        waiting = waiting & ((users >= 0).sum(1, keepdim=True) < places)
        if not waiting.any():
            break
        gain, newcomer = _gains(rates, users, waiting).max(1, keepdim=True)
        users = pad_last(torch.cat([users, newcomer.where(gain > 0, -1)], 1))[:, :-1]
        waiting = waiting.scatter(1, newcomer, False) & (gain > 0)
    if kept.power_db is None or fresh.power_db is None:
        return kept.replace(users=users)
    return kept.replace(users=users, power_db=kept.power_db.where(stays, fresh.power_db))


def _gains(rates: CandidateRates | None, users: Tensor, waiting: Tensor) -> Tensor:
    """[drops, K]: what each waiting user would add to the sum rate. With no channel, all add 1."""
    if rates is None:
        return waiting.float()
    senders = users[:, :-1]
    gains = rates.with_each_added(senders) - rates.of(senders)[:, None]
    return gains.masked_fill(~waiting, -math.inf)
