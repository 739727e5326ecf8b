"""Trying a user's metrics and air on a few drops, so that a fault shows before the long work."""

import copy
import itertools
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import torch
from torch import Tensor

from mmlearn.cell.loop import Cell
from mmlearn.cell.metrics.base import declared_by
from mmlearn.cell.metrics.tally import Tally
from mmlearn.cell.outcome import SlotRecord
from mmlearn.cell.scenario import Scenario
from mmlearn.core.errors import InputError
from mmlearn.core.parts import is_built_in

_OPENING_SLOTS = 8


def rehearse(scenario: Scenario) -> None:
    """Refuse a user's metric or air that fails, has the wrong shape, or is NaN in every drop.

    In a real batch, a mean over the wrong axis can have the right shape by chance. Here no other
    axis is as long as that of the drops.
    """
    metrics = (*scenario.all_metrics.values(), *declared_by(scenario.slot_parts))
    if all(map(is_built_in, (*metrics, *scenario.parts_of_the_air, scenario.fairness))):
        return
    channels = scenario.source.channels
    # The rehearsal should leave no trace on the metrics themselves.
    with suppress(Exception):
        scenario = copy.deepcopy(scenario, {id(channels): channels})
    numbers = [number % (channels.drop_count or number + 1) for number in range(_drops(scenario))]
    cell = Cell(scenario, numbers, "tuning")
    # A metric may need more slots than the opening has. So only a whole drop can condemn it.
    with suppress(Exception):
        figures = opening_figures(cell, _OPENING_SLOTS)
        if all(values.isfinite().any() for values in figures.values()):
            return
    for _ in taking_turns(cell):
        pass
    has_packets = cell.queues is None or cell.queues.counted.any()
    for name, values in cell.figures().items():
        own = name in scenario.all_metrics and not is_built_in(scenario.all_metrics[name])
        if own and has_packets and not values.isfinite().any():
            raise InputError(f"the metric {name} is NaN or infinite: does it divide 0 by 0?")


def taking_turns(cell: Cell) -> Iterator[SlotRecord]:
    """Play a cell from its start, with the users taking turns."""
    known, system = cell.reset(), cell.system
    while not cell.done:
        turn = (torch.arange(system.scheduled) + cell.slot * system.scheduled) % system.users
        known, _ = cell.step(turn.repeat(len(known), 1).to(known.device))
        yield cell.last_slot


def opening_figures(cell: Cell, slots: int) -> dict[str, Tensor]:
    """Each metric [drops] over the first slots of `taking_turns`, as if they all counted."""
    played = [replace(slot, counts=True) for slot in itertools.islice(taking_turns(cell), slots)]
    metrics = cell.scenario.all_metrics.values()
    tally = Tally(metrics, len(played), 0 * played[0].delivered, cell.queues)
    for slot in played:
        tally.add(slot)
    return tally.final()


def _drops(scenario: Scenario) -> int:
    """The fewest drops, from 3 on, that cannot be mistaken for another axis."""
    system = scenario.source.system
    classes = scenario.traffic.classes_among(system.users).values()
    lengths = {system.users, system.scheduled, system.subcarriers}
    lengths |= {scenario.slots, len(scenario.counted_slots), _OPENING_SLOTS}
    lengths |= {len(users) for _, users in classes}
    return next(count for count in itertools.count(3) if count not in lengths)
