"""The checks that every scheduler should pass, for a researcher's own."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from mmlearn.cell.loop import Cell
from mmlearn.cell.scenario import Scenario
from mmlearn.channels.source import DropSource
from mmlearn.core.drops import Drops
from mmlearn.core.errors import InputError
from mmlearn.core.fields import CHANNELS
from mmlearn.core.system import System
from mmlearn.csi.base import CSI, NoisyCSI, PerfectCSI
from mmlearn.scheduling.scheduler import Scheduler, checked_and_adapted

_DROPS = 12
_SMALL = System(antennas=16, rf_chains=8, users=14, scheduled=4)


def check_scheduler(
    scheduler: Scheduler,
    system: System | None = None,
    csi: CSI | None = None,
    *,
    scenario: Scenario | None = None,
) -> None:
    """Raise an `InputError` that lists every fault found in `scheduler`, if there is any.

    It must leave its input as it was, and choose the same users for a drop every time and in any
    batch. It must return a valid schedule with all-zero users, with duplicate users and at S=1.
    One that takes weights is tried with and without them.

    system: a small one by default. csi: perfect by default, or noisy if that is what it needs.
    scenario: in place of both, for a scheduler that needs queues or ages. Slot 0 is checked.
    A parameter that is left to be tuned takes the middle of its grid.
    """
    if not isinstance(scheduler, Scheduler):
        raise InputError("check_scheduler takes an instance of mmlearn.Scheduler")
    csi = csi or (NoisyCSI() if "error_variance" in scheduler.needs else PerfectCSI())
    scenario = scenario or Scenario(DropSource(system or _SMALL), csi)
    weighted = "weights" in (*scheduler.needs, *scheduler.uses)
    cases = [True] if "weights" in scheduler.needs else [False, True] if weighted else [False]
    faults = [fault for weights in cases for fault in _faults(scheduler, scenario, weights)]
    if faults:
        lines = "".join(f"\n- {fault}" for fault in dict.fromkeys(faults))
        raise InputError(f"{type(scheduler).__name__} has faults:{lines}")


def _faults(scheduler: Scheduler, scenario: Scenario, weights: bool) -> Iterator[str]:
    system, drops = scenario.source.system, _sample(scenario, weights)
    scheduler = checked_and_adapted(scheduler, scenario)
    if reason := scheduler.obstacle(drops, system):
        raise InputError(
            f"{type(scheduler).__name__} cannot be checked: {reason}. "
            "Give check_scheduler a system and csi, or a scenario, that suit it"
        )
    single = replace(system, scheduled=1)
    cases: dict[str, Callable[[], object]] = {
        "with all-zero users": lambda: _users(scheduler, _zeroed(drops, 2), system),
        "when every user is all zero": lambda: _users(scheduler, _zeroed(drops, 1), system),
        "with duplicate users": lambda: _users(scheduler, _duplicated(drops), system),
        "at S=1": lambda: _users(scheduler, drops, single),
    }
    try:
        yield from _impurities(scheduler, drops, system)
    except Exception as error:  # Whatever the researcher's code raises is the finding.
        yield f"it breaks on ordinary drops, in a batch or alone: {_named(error)}"
        return
    for case, attempt in cases.items():
        try:
            attempt()
        except Exception as error:
            yield f"it breaks {case}: {_named(error)}"


def _impurities(scheduler: Scheduler, drops: Drops, system: System) -> Iterator[str]:
    given = _changed(drops, drops.held_fields, torch.clone)
    users = _settled(scheduler, drops, system)(given, system)
    for name in drops.held_fields:
        if not _same(given.get(name), drops.get(name)):
            yield f"it changes its input: drops.{name}. The next scheduler would see the change"
    if not users.equal(_users(scheduler, drops, system)):
        yield (
            "it chooses other users when given the same drops again. Keep state in "
            "drops.memory, and take random numbers from drops.uniform or drops.generators"
        )
        return
    rows = system.subcarriers
    alone = [_users(scheduler, drops[r : r + rows], system) for r in range(0, len(drops), rows)]
    if not users.equal(torch.cat(alone)):
        yield "it depends on its batch: a drop alone gets other users than among other drops"


def _sample(scenario: Scenario, weights: bool) -> Drops:
    """Drops whose powers span 20 dB, so that a statistic over the batch makes a difference."""
    system = scenario.source.system
    # Each cell of a layout serves as a drop.
    numbers = range(math.ceil(_DROPS / scenario.source.channels.cells_in_a_layout))
    drops = Cell(scenario, numbers, "tuning").reset()[: _DROPS * system.subcarriers]
    drops = drops.with_memory(None)
    gains = torch.logspace(-0.5, 0.5, _DROPS).repeat_interleave(system.subcarriers)
    drops = _changed(drops, CHANNELS, lambda values: values * gains[:, None, None])
    return drops.replace(weights=(3 * drops.uniform(system.users)).exp() if weights else None)


def _users(scheduler: Scheduler, drops: Drops, system: System) -> Tensor:
    return _settled(scheduler, drops, system)(
        _changed(drops, drops.held_fields, torch.clone), system
    )


def _settled(scheduler: Scheduler, drops: Drops, system: System) -> Scheduler:
    grid = scheduler.tuning_grid(drops, system)
    middle = {name: values[len(values) // 2] for name, values in grid.items()}
    return scheduler.with_tuned_values(middle) if middle else scheduler


def _zeroed(drops: Drops, step: int) -> Drops:
    def silence(values: Tensor) -> Tensor:
        return values.index_fill(1, torch.arange(0, values.shape[1], step), 0)

    return _changed(drops, (*CHANNELS, "mean_power"), silence)


def _duplicated(drops: Drops) -> Drops:
    """Only two distinct users, so that any larger set holds a pair that ZF cannot separate."""
    per_user = [name for name, field in drops.held_fields.items() if field.per_user]
    return _changed(drops, per_user, lambda values: values[:, torch.arange(values.shape[1]) % 2])


def _changed(drops: Drops, names: Iterable[str], change: Callable[[Tensor], Tensor]) -> Drops:
    fields = {name: drops.get(name) for name in names}
    return drops.replace(**{name: change(v) for name, v in fields.items() if v is not None})


def _same(first: Any, second: Any) -> bool:
    """Angles are padded with NaN."""
    return first.shape == second.shape and torch.allclose(first, second, 0, 0, equal_nan=True)


def _named(error: Exception) -> str:
    return f"{type(error).__name__}: {error}"
