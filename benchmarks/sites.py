"""What it changes to merge the far interferers into one white signal.

python -m benchmarks.sites [folding] [fair_folding]
"""

import sys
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


def scenario(parts: dict[str, Any], **layout: Any) -> mmlearn.Scenario:
    source = mmlearn.DropSource(SYSTEM, mmlearn.Sites(speed_kmh=3, **layout), "follow")
    usual = {"transmit": mmlearn.OpenLoop(), "slots": 512, "settling_slots": 128}
    return mmlearn.Scenario(source, fairness=mmlearn.ProportionalFair(), **usual | parts)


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
    wanted, columns = sys.argv[1:] or ["folding"], ("senders", "goodput, %", "geometric mean, %")
    # A random scheduler picks the same users with and without folding. A fair one soon goes
    # another way, which makes the intervals far wider.
    if "folding" in wanted:
        print_table(("random", *columns), folding(Random(), 128))
    if "fair_folding" in wanted:
        print_table(("proportional fair", *columns), folding(FAIR, 512))
