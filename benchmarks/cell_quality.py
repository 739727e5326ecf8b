"""The shipped pointer over time against the tuned index, in cells that its training never saw.

python -m benchmarks.cell_quality [part of a label ...]
"""

import sys
from collections.abc import Iterator
from dataclasses import replace
from itertools import accumulate
from typing import Any

import torch

import mmlearn
from baselines import Index
from benchmarks.timing import print_table
from mmlearn.evaluation.statistics import mean_interval, percent_of
from mmlearn.report.table import format_mean

NETWORKS = ("pointer", "not tuned", "untrained, tuned")
SMALL = mmlearn.System(antennas=64, rf_chains=16, users=64, scheduled=8, bandwidth_hz=1e8)
FEW = replace(SMALL, antennas=24, rf_chains=12, users=20, scheduled=4)
FULL = replace(SMALL, rf_chains=12, users=56, scheduled=5)
MOVING: dict[str, Any] = {"speed_kmh": (3, 3, 3, 3, 30), "snr_spread_db": 20}


def cell(system: mmlearn.System, channels: Any = None, **parts: Any) -> mmlearn.Scenario:
    source = mmlearn.DropSource(system, channels or mmlearn.GeometricChannels(**MOVING), "follow")
    usual = {"csi": mmlearn.PilotCSI(), "link": mmlearn.RobustLink()}
    length = {"slots": 400, "settling_slots": 100} if "traffic" in parts else {"slots": 200}
    return mmlearn.Scenario(source, fairness=mmlearn.ProportionalFair(), **usual | length | parts)


def trace(rough: bool) -> mmlearn.ArrayChannels:
    """Moving users as a file would hold them, with no word of their speeds.

    rough: each slot keeps 0.99 of the last one's channel, and the rest is fresh fading.
    """
    channels = mmlearn.GeometricChannels(**MOVING | ({"speed_kmh": None} if rough else {}))
    source = mmlearn.DropSource(SMALL, channels, "follow")
    slots = [drops.channel for drops in source.draw_slots(range(20), "test", range(600))]
    if rough:
        slots = list(accumulate(slots, lambda last, new: 0.99 * last + (1 - 0.99**2) ** 0.5 * new))
    antennas = mmlearn.phy.to_antennas(torch.stack(slots, 1))
    return mmlearn.ArrayChannels(antennas, ["drop", "time", "user", "antenna"], normalize="drop")


def cells() -> dict[str, mmlearn.Scenario]:
    frames = {"link": mmlearn.RobustLink(table=1), "traffic": mmlearn.Frames(rate_mbps=38)}
    exact = {"csi": mmlearn.PerfectCSI(), "link": mmlearn.ShannonLink()}
    return {
        "96 users": cell(replace(SMALL, users=96)),
        "Rayleigh fading": cell(SMALL, mmlearn.RayleighChannels(**MOVING)),
        "1 bit": cell(replace(SMALL, bits=1)),
        "a smooth trace": cell(SMALL, trace(rough=False)),
        "a rough trace": cell(SMALL, trace(rough=True)),
        "ideal soundings": cell(SMALL, csi=mmlearn.SoundedCSI(), link=mmlearn.MCSLink()),
        "MCS table 1, frames": cell(SMALL, slots=600, settling_slots=200, **frames),
        "exact knowledge, packets": cell(SMALL, traffic=mmlearn.Packets(rate_mbps=55), **exact),
        "20 users, exact": cell(FEW, traffic=mmlearn.Packets(rate_mbps=78), **exact),
        "20 users, pilots": cell(FEW, traffic=mmlearn.Packets(rate_mbps=50)),
        "full places, exact": cell(FULL, traffic=mmlearn.Packets(rate_mbps=38), **exact),
        "full places, pilots": cell(FULL, traffic=mmlearn.Packets(rate_mbps=24)),
    }


def pointers() -> list[mmlearn.Pointer]:
    """Those of `NETWORKS`. The last two show what tuning and training each add."""
    untrained = mmlearn.Pointer(adapt=True)
    untrained.network = mmlearn.PointerOverTime()
    return [mmlearn.Pointer(), mmlearn.Pointer(adapt=False), untrained]


def rows(wanted: list[str]) -> Iterator[list[str]]:
    networks = dict(zip(NETWORKS, pointers(), strict=True))
    for label, scenario in cells().items():
        if not wanted or any(part in label for part in wanted):
            rivals = {"index": Index(), **networks}
            drops = 64 if scenario.has_queues else 16
            arrays = mmlearn.compare(rivals, scenario, drops=drops, workers="auto").arrays
            metric = "late_share" if scenario.has_queues else "geometric_throughput"
            base, *others = (arrays[f"{name}.{metric}"] for name in rivals)
            columns = (base, *(percent_of(own, base) for own in others))
            senders = f"{arrays['index.scheduled'].mean() / scenario.source.system.scheduled:.0%}"
            yield [label, metric, senders, *(format_mean(*mean_interval(x)) for x in columns)]


if __name__ == "__main__":
    torch.set_num_threads(1)
    headings = ("cell", "metric", "places filled", "index_tuned")
    print_table((*headings, *(f"{name}, % of it" for name in NETWORKS)), rows(sys.argv[1:]))
