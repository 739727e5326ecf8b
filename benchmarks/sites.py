"""What neighbours cost, and what it changes to fold the far ones into one white signal.

python -m benchmarks.sites [speed] [folding] [fair_folding]
"""

import sys
import time
from collections.abc import Iterator
from typing import Any

import torch

import mmlearn
from baselines import Greedy, Random
from benchmarks.timing import print_table
from mmlearn.evaluation.statistics import mean_interval, percent_of
from mmlearn.report.table import format_mean

SYSTEM = mmlearn.System(antennas=64, rf_chains=16, users=32, scheduled=8, bandwidth_hz=1e8)
FAIR = mmlearn.Prioritised(Greedy())
PILOTS: dict[str, Any] = {"csi": mmlearn.PilotCSI(), "link": mmlearn.RobustLink()}
EXACT: dict[str, Any] = {"link": mmlearn.RobustLink()}
_TIMED_SLOTS, _ROUNDS = 10, 7


def scenario(parts: dict[str, Any], **layout: Any) -> mmlearn.Scenario:
    source = mmlearn.DropSource(SYSTEM, mmlearn.Sites(speed_kmh=3, **layout), "follow")
    usual = {"transmit": mmlearn.OpenLoop(), "slots": 512, "settling_slots": 128}
    return mmlearn.Scenario(source, fairness=mmlearn.ProportionalFair(), **usual | parts)


def slot_times(parts: dict[str, Any]) -> list[float]:
    """The microseconds of one slot of one cell: alone, among 7 sites, and among 19.

    Each plays about 60 cells at once. They take turns, and the quickest turn of each counts.
    """
    cells = [
        mmlearn.Cell(scenario(parts, neighbours=False), range(3)),
        mmlearn.Cell(scenario(parts), range(3)),
        mmlearn.Cell(scenario(parts, sites=19), range(1)),
    ]
    known, least = [cell.reset() for cell in cells], [float("inf")] * len(cells)
    for _ in range(_ROUNDS):
        for place, cell in enumerate(cells):
            started = time.process_time()
            for _ in range(_TIMED_SLOTS):
                known[place], _ = cell.step(FAIR.decide(known[place], SYSTEM))
            each = (time.process_time() - started) / (_TIMED_SLOTS * len(known[place]))
            least[place] = min(least[place], 1e6 * each)
    return least


def speed() -> Iterator[list[str]]:
    cases = {"pilots, robust link": PILOTS, "exact, robust link": EXACT, "exact, Shannon link": {}}
    for label, parts in cases.items():
        alone, seven, nineteen = slot_times(parts)
        times = (f"{each:.0f}" for each in (alone, seven, nineteen))
        yield [label, *times, f"{seven / alone:.2f}", f"{nineteen / seven:.2f}"]


def folding(scheduler: mmlearn.Scheduler, slots: int) -> Iterator[list[str]]:
    """Each result with the usual exact interferers, as a percentage of that with all exact."""
    rivals = {"new senders": scheduler, "held": mmlearn.Held(scheduler, 16)}
    parts = PILOTS | {"slots": slots, "settling_slots": slots // 4}
    cases = {
        "7 sites, open loop": (parts, 7, 4),
        "7 sites, full power": (parts | {"transmit": mmlearn.FullPower()}, 7, 4),
        "19 sites, open loop": (parts, 19, 2),
    }
    for label, (own, sites, drops) in cases.items():
        both = (scenario(own, sites=sites, **n) for n in ({}, {"exact_interferers": None}))
        folded, exact = (mmlearn.compare(rivals, each, drops=drops).arrays for each in both)
        for name in rivals:
            keys = (f"{name}.goodput", f"{name}.geometric_throughput")
            shares = (mean_interval(percent_of(folded[key], exact[key])) for key in keys)
            yield [label, name, *(format_mean(*share) for share in shares)]


if __name__ == "__main__":
    torch.set_num_threads(1)
    wanted, columns = sys.argv[1:] or ["speed"], ("senders", "goodput, %", "geometric mean, %")
    if "speed" in wanted:
        print_table(("µs", "alone", "7 sites", "19 sites", "7 / alone", "19 / 7"), speed())
    # A random scheduler picks the same users with and without folding. A fair one soon goes
    # another way, which makes the intervals far wider.
    if "folding" in wanted:
        print_table(("random", *columns), folding(Random(), 128))
    if "fair_folding" in wanted:
        print_table(("proportional fair", *columns), folding(FAIR, 512))
