"""How a comparison is cut into tasks, and how many workers are worth starting for it."""

import math
import multiprocessing
from itertools import pairwise

from mmlearn.cell.arrivals import require_room
from mmlearn.cell.scenario import Scenario
from mmlearn.core.cores import affordable_workers
from mmlearn.core.errors import InputError, require_integer

# The work of a decision and its slot grows with the channel's elements, and with this many more
# for each user. An element takes about this many seconds, and any slot of a cell this many.
_ELEMENTS_A_USER, _SECONDS_AN_ELEMENT, _SECONDS_A_SLOT = 32, 1.5e-8, 2e-3
# Starting the workers takes a few seconds, which a shorter run would not win back.
_SHORTEST_SHARED_SECONDS = 12
# At its peak, a task was measured to hold up to this many real numbers for each element of its
# channels, and this many times the size of the links between its cells, while they are made.
_NUMBERS_AN_ELEMENT, _LINKS_AT_THE_PEAK = 24, 1.4


def _seconds_a_decision(scenario: Scenario) -> float:
    """Roughly, for a compiled scheduler. No clock is read, so it is the same on every machine."""
    system = scenario.source.seen_system
    elements = system.users * (system.rf_chains + _ELEMENTS_A_USER)
    return _SECONDS_AN_ELEMENT * elements * scenario.source.rows_in_a_drop


def rough_seconds(scenario: Scenario, decisions: float, runs: int) -> float:
    """Of this many decisions, in this many runs through the slots."""
    return (
        decisions * _seconds_a_decision(scenario) + runs * scenario.played_slots * _SECONDS_A_SLOT
    )


def parts_of(numbers: range, scenario: Scenario, entrants: int) -> list[range]:
    """The test drops of each task.

    Over time, a batch is halved for as long as each half still has more work in a slot than the
    slot itself costs. Then even a few long drops can be shared, and one process loses little.
    """
    size, parts = scenario.source.batch_size, []
    for start in range(0, len(numbers), size):
        batch = numbers[start : start + size]
        work = len(batch) * entrants * _seconds_a_decision(scenario) / (1.5 * _SECONDS_A_SLOT)
        most = min(work, len(batch)) if scenario.played_slots > 1 else 1
        count = 2 ** math.floor(math.log2(max(most, 1)))
        edges = [len(batch) * part // count for part in range(count + 1)]
        parts += [batch[first:end] for first, end in pairwise(edges)]
    return parts


def task_bytes(scenario: Scenario, drops: int, entrants: int) -> float:
    """About the most memory that a task takes. It plays one batch of drops at a time.

    Packet queues that would not fit at all are refused.
    """
    source, system = scenario.source, scenario.source.system
    elements = source.rows_in_a_drop * system.users * system.antennas
    channels = _NUMBERS_AN_ELEMENT * elements * source.dtype.itemsize
    links = _LINKS_AT_THE_PEAK * source.channels.bytes_between_cells(system)
    queues = 0.0
    if scenario.has_queues:
        cells = source.channels.cells_in_a_layout * min(drops, source.batch_size)
        queues = require_room(scenario.traffic, system, scenario.played_slots, cells, entrants)
    return source.batch_size * (channels + links) + queues


def check_workers(workers: object) -> None:
    if isinstance(workers, str) and workers != "auto":
        raise InputError(f"workers must be auto or a whole number, not {workers!r}")
    if workers != "auto":
        require_integer("workers", workers)


def workers_worth_starting(
    seconds: float, bytes_a_task: float, devices: set[str], threads: int
) -> int:
    """What `workers=auto` stands for, in a run of about this many seconds in one process."""
    # A process that is a worker already shares the cores with others.
    is_a_worker = multiprocessing.parent_process() is not None
    if devices != {"cpu"} or is_a_worker or seconds < _SHORTEST_SHARED_SECONDS:
        return 1
    return affordable_workers(threads, bytes_a_task)
