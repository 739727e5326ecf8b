"""The microseconds of one decision over time, beside those of M-LWDF, on one thread.

Each is the shortest of 200 tries, in a slot whose queues have filled.
"""

from collections.abc import Iterator

import torch

import mmlearn
from baselines import Greedy
from benchmarks.timing import print_table
from mmlearn.evaluation.runner import timed_decision
from mmlearn.scheduling.scheduler import on_backend

MOVING = mmlearn.GeometricChannels(speed_kmh=3, snr_spread_db=20)
SMALL = mmlearn.System(antennas=16, rf_chains=16, users=16, scheduled=4, bandwidth_hz=1e8)
LARGE = mmlearn.System(antennas=64, rf_chains=16, users=64, scheduled=8, bandwidth_hz=1e8)
MLWDF = mmlearn.Prioritised(Greedy(), "mlwdf")


def cells() -> Iterator[tuple[str, mmlearn.Scenario, int]]:
    """Those of two presets, each with the drops of its batch."""
    source = mmlearn.DropSource(SMALL, MOVING)
    yield "deadlines", mmlearn.Scenario(source, traffic=mmlearn.Packets(), slots=100), 96
    source, parts = mmlearn.DropSource(LARGE, MOVING, "follow"), {"link": mmlearn.RobustLink()}
    parts |= {"csi": mmlearn.PilotCSI(), "traffic": mmlearn.Frames(rate_mbps=40)}
    yield "frames", mmlearn.Scenario(source, slots=100, **parts), 16


def row(name: str, scenario: mmlearn.Scenario, drops: int) -> list[object]:
    rule, pointer = (each.adapted_to(scenario) for each in (MLWDF, mmlearn.Pointer("over_time")))
    cell = mmlearn.Cell(scenario, range(drops))
    known = cell.reset()
    while cell.slot < scenario.warm_up_slots:
        known, _ = cell.step(rule.decide(known, cell.system))
    of_rule, compiled, on_torch = (
        1e6 / drops * min(timed_decision(each, known, cell.system)[1] for _ in range(200))
        for each in (rule, pointer, on_backend(pointer, "torch"))
    )
    return [name, drops, *(f"{x:.1f}" for x in (of_rule, compiled, on_torch, compiled / of_rule))]


if __name__ == "__main__":
    torch.set_num_threads(1)
    headings = ("cell", "drops", "mlwdf", "pointer", "pointer on torch", "times mlwdf")
    rows = (row(name, scenario, drops) for name, scenario, most in cells() for drops in (most, 1))
    print_table(headings, rows)
