"""What the user's parts of a run do on a few fixed drops, kept in the folder's probes.json.

A digest of the source cannot see the data that code reads, such as a global dict. A probe can.
Installed libraries, and files that the code opens by a path of its own, count only in this way.

A probe works on copies, so it leaves the run as it was, and cannot judge a part that cannot be
copied. It misses a change that does not show on its few drops.
"""

import copy
import json
from collections.abc import Callable, Mapping
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import torch

from mmlearn.cell.loop import Cell
from mmlearn.cell.rehearsal import opening_figures, taking_turns
from mmlearn.cell.scenario import Scenario
from mmlearn.compat.digests import old_inputs
from mmlearn.core.drops import Drops
from mmlearn.core.errors import InputError
from mmlearn.core.fields import FIELDS
from mmlearn.core.probing import Probe, has_changed, record_of
from mmlearn.core.storage import write_text
from mmlearn.evaluation.plan import ComparisonPlan
from mmlearn.runs import folder as folders
from mmlearn.runs.inputs import Inputs, code_inputs
from mmlearn.scheduling.scheduler import Scheduler

# Picks move only where a change tips a choice, so a scheduler needs more drops than other parts.
_DROPS, _SCHEDULER_DROPS = 2, 16
_SLOTS = 32


class Probes:
    """Add the parts in the order of the data's flow, since the first that differs is blamed."""

    def __init__(self) -> None:
        self._probes: dict[str, Probe] = {}
        self._parts: list[Any] = []

    def add(self, name: str, part: Any, probe: Probe) -> None:
        """Only a part that holds code of the user's is probed, and only the first of a name."""
        if name not in self._probes and code_inputs(part):
            self._probes[name] = probe
            self._parts.append(part)

    def add_scenario(self, scenario: Scenario) -> None:
        """A new kind of part takes one line here, and a function of the scenario below."""

        def add(name: str, part: Any, outputs: Callable[[Scenario], Mapping[str, Any]]) -> None:
            self.add(name, part, lambda: outputs(spare(scenario)))

        add("the channel model", scenario.source.channels, _true_fields)
        add("the CSI model", scenario.csi, _known_fields)
        add("the air", (scenario.transmit, *scenario.air), _first_slots)
        add("the traffic", scenario.traffic, _first_slots)
        add("the link", scenario.link, _first_slots)
        add("the scoring", (scenario.scoring, *scenario.also_score), _rates)
        add("the metrics", scenario.metrics, _metrics)

    def add_comparison(self, plan: ComparisonPlan) -> None:
        self.add_scenario(plan.scenario)
        for name, entrant in plan.entrants.items():
            scheduler = entrant.scheduler
            self.add(f"scheduler={name}", scheduler, partial(_picks, scheduler, plan))

    def check(self, folder: Path, config: Mapping[str, Any], inputs: Inputs) -> Inputs:
        """`folder.check`, and refuse parts that act otherwise now. Returns the inputs to record."""
        inputs = old_inputs(folders.recorded_inputs(folder), self._parts) | inputs
        folders.check(folder, config, inputs)
        path = folder / "probes.json"
        if path.exists() and (folder / "config.yaml").exists():
            try:
                records = dict(json.loads(path.read_bytes()))
            except (ValueError, TypeError):
                raise InputError(f"output_dir {folder} holds a damaged probes.json") from None
            for name, probe in self._probes.items():
                if name in records and has_changed(records[name], probe):
                    raise folders.changed(folder, [f"what {name} does (recorded in probes.json)"])
        return inputs

    def save(self, folder: Path) -> None:
        """Call it while the folder is claimed."""
        if self._probes:
            records = {name: record_of(probe) for name, probe in self._probes.items()}
            write_text(folder / "probes.json", json.dumps(records) + "\n")


def spare(scenario: Scenario) -> Scenario:
    """A copy, on which a probe leaves no trace. Built-in channels may be large, and are shared."""
    channels = scenario.source.channels
    return copy.deepcopy(scenario, {} if code_inputs(channels) else {id(channels): channels})


def _fields(drops: Drops) -> dict[str, Any]:
    return {name: drops.get(name) for name in (*FIELDS, *drops.held_fields) if name in drops}


def _true_fields(scenario: Scenario) -> dict[str, Any]:
    return _fields(scenario.source.draw(range(_DROPS), "tuning"))


def _known_fields(scenario: Scenario) -> dict[str, Any]:
    return _fields(Cell(scenario, range(_DROPS), "tuning").reset())


def _rates(scenario: Scenario) -> dict[str, Any]:
    system, truth = scenario.source.system, scenario.source.draw(range(_DROPS), "tuning")
    channel = truth.channel[:, : system.scheduled].unflatten(0, (-1, system.subcarriers))
    scorings = enumerate((scenario.scoring, *scenario.also_score))
    return {f"rates {i}": scoring.score(channel, truth, system).rates for i, scoring in scorings}


def _metrics(scenario: Scenario) -> dict[str, Any]:
    figures = opening_figures(Cell(scenario, range(_DROPS), "tuning"), _SLOTS)
    return {metric.name: figures[metric.name] for metric in scenario.metrics}


def _first_slots(scenario: Scenario) -> dict[str, Any]:
    cell = Cell(scenario, range(_DROPS), "tuning")
    delivered = [slot.delivered.sum(1) for slot in islice(taking_turns(cell), _SLOTS)]
    packets = (
        {"packets": cell.queues.counted.sum(2), "bits": cell.queues.offered} if cell.queues else {}
    )
    return {"delivered": torch.stack(delivered), **packets}


def _picks(scheduler: Scheduler, plan: ComparisonPlan) -> dict[str, Any]:
    count = min(_SCHEDULER_DROPS, plan.drops, plan.scenario.source.batch_size)
    scheduler, cell = copy.deepcopy(scheduler), Cell(spare(plan.scenario), range(count), "tuning")
    known, system = cell.reset(), cell.system
    # A fair scheduler's first weights are all alike, which would hide what is done with them.
    if "weights" in known:
        known = known.replace(weights=known.weights * (0.5 + known.uniform(system.users)))
    # A bound is handed the truth.
    drops = cell.truth if scheduler.obstacle(known, system) else known
    grid = scheduler.tuning_grid(drops, system)
    middle = {name: values[len(values) // 2] for name, values in grid.items()}
    return {"users": scheduler.with_tuned_values(middle)(drops, system)}
