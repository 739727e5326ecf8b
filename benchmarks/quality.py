"""Sum rates as a percentage of a reference, with paired 95% intervals: docs/pointer_results.md.

Usage: python -m benchmarks.quality targets|search|shortlist|cases|knowledge [DROPS]
       python -m benchmarks.quality networks DROPS NAME=CHECKPOINT ...
"""

import sys
from collections.abc import Iterator, Mapping
from typing import Any

import torch

import mmlearn
from baselines import CSS, Chordal, Greedy, Search, Swap
from benchmarks.timing import print_table
from mmlearn import (
    BussgangScoring,
    ClusteredChannels,
    Formula,
    GeometricChannels,
    Pointer,
    PointerSearch,
    RayleighChannels,
    Scenario,
    Scheduler,
    Tuned,
)
from mmlearn.evaluation.statistics import mean_interval, percent_of
from mmlearn.report.table import format_mean


def point(
    channels: Any = None, beams: str = "random", csi: Any = None, real: bool = False, **system: Any
) -> Scenario:
    """The paper's point with some changes. real: score through the real quantiser."""
    source = mmlearn.DropSource(mmlearn.System(**system), channels or GeometricChannels(), beams)
    scoring = BussgangScoring() if real else mmlearn.AQNMScoring()
    return Scenario(source, csi or mmlearn.PerfectCSI(), scoring=scoring)


def targets() -> dict[str, Scenario]:
    changes = {"paper's point": {}, "20 dB": {"snr_db": 20}, "1 bit": {"bits": 1}}
    return {
        f"{label}, {'real quantiser' if real else 'AQNM'}": point(real=real, **change)
        for real in (False, True)
        for label, change in changes.items()
    }


def cases() -> dict[str, Scenario]:
    """A star marks what training never saw."""
    crowds = ClusteredChannels()
    one_crowd = ClusteredChannels(clusters=1, cluster_spread_deg=2)
    return {
        "crowds": point(crowds),
        "one crowd": point(one_crowd),
        "crowds, 8 x 8 planar array": point(crowds, antennas=64, rows=8),
        "crowds, dual-polarised planar array *": point(crowds, rows=4, polarisations=2),
        "Rayleigh": point(RayleighChannels()),
        "near-far, 30 dB": point(GeometricChannels(snr_spread_db=30)),
        "K=20 *": point(users=20),
        "K=20, N=16 *": point(users=20, rf_chains=16),
        "K=2000 *": point(users=2000),
        "N=16 *": point(rf_chains=16),
        "N=128 *": point(rf_chains=128),
        "S=24 *": point(scheduled=24),
        "-10 dB": point(snr_db=-10),
        "sub-arrays, N=32, 20 dB": point(beams="subarray", rf_chains=32, snr_db=20),
        "two stages": point(combiner="two_stage"),
        "two stages, 1 bit, real quantiser": point(combiner="two_stage", bits=1, real=True),
        "MMSE": point(receiver="mmse"),
        "MMSE, 20 dB": point(receiver="mmse", snr_db=20),
        "MMSE, 1 bit, real quantiser": point(receiver="mmse", bits=1, real=True),
        "4 subcarriers *": point(subcarriers=4),
    }


def knowledge() -> dict[str, Scenario]:
    angles = {f"angles, {s} dB": point(csi=mmlearn.AngleCSI(), snr_db=s) for s in (-10, 6, 20)}
    reports = {f"{n} beams": point(csi=mmlearn.ReportedCSI(reported_beams=n)) for n in (1, 3, 8)}
    noisy = {
        f"error {error} dB{', denoised' * denoise}": point(
            csi=mmlearn.NoisyCSI(error_db=error, denoise=denoise)
        )
        for error, denoise in ((-10, False), (0, False), (5, False), (0, True))
    }
    return angles | reports | noisy


def shares(schedulers: Mapping[str, Scheduler], points: Mapping[str, Scenario], drops: int) -> None:
    """One row for each point. The first scheduler is the reference."""
    reference, *others = schedulers

    def rows() -> Iterator[list[str]]:
        for label, scenario in points.items():
            arrays = mmlearn.compare(schedulers, scenario, drops=drops).arrays
            base = arrays[f"{reference}.sum_rate"]
            columns = [base, *(percent_of(arrays[f"{name}.sum_rate"], base) for name in others)]
            yield [label, *(format_mean(*mean_interval(column)) for column in columns)]

    print_table((f"{drops} drops", f"{reference}, bit/s/Hz", *others), rows())


def against_the_best(points: Mapping[str, Scenario], drops: int) -> None:
    """The rival is chosen on the test drops themselves, which can only favour it."""

    def rows() -> Iterator[list[str]]:
        for label, scenario in points.items():
            csi = scenario.csi.name
            schedulers = {
                "pointer": Pointer(csi=csi),
                "formula_tuned": Tuned(Formula(csi, varied=True)),
                "greedy_tuned": Tuned(Greedy()),
                "swap_tuned": Tuned(Swap(allow_fewer=True)),
                "css_tuned": Tuned(CSS()),
                "chordal": Chordal(),
            }
            result = mmlearn.compare(schedulers, scenario, drops=drops)
            best = max(result.rows[1:], key=lambda row: row["mean_sum_rate"])["scheduler"]
            base = result.arrays[f"{best}.sum_rate"]
            columns = (base, percent_of(result.arrays["pointer.sum_rate"], base))
            yield [label, best, *(format_mean(*mean_interval(column)) for column in columns)]

    print_table((f"{drops} drops", "best rival", "its bit/s/Hz", "pointer"), rows())


def main(table: str, drops: str = "2000", *checkpoints: str) -> None:
    torch.set_num_threads(1)
    rival = {"greedy_tuned": Tuned(Greedy())}
    searches = {"swap_tuned": Tuned(Swap(allow_fewer=True)), "pointer_search": PointerSearch()}
    if table == "targets":
        shares(rival | {"pointer": Pointer()} | searches, targets(), int(drops))
    elif table == "search":
        shares(rival | {"pointer": Pointer(), "search": Search()}, targets(), int(drops))
    elif table == "shortlist":
        lists = {f"{size} listed": Pointer(shortlist=size) for size in (96, 48, 32)}
        shares(rival | lists, dict(list(targets().items())[:3]), int(drops))
    elif table == "cases":
        shares(rival | {"pointer": Pointer()}, cases(), int(drops))
    elif table == "knowledge":
        against_the_best(knowledge(), int(drops))
    elif table == "networks":
        trained = {name: Pointer(path) for name, path in (c.split("=", 1) for c in checkpoints)}
        shares(rival | trained, dict(list(targets().items())[:3]), int(drops))
    else:
        raise SystemExit(__doc__)


if __name__ == "__main__":
    main(*sys.argv[1:] or ["help"])
