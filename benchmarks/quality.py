"""Sum rates as a percentage of a reference, with paired 95% intervals: docs/one_slot_results.md.

Usage: python -m benchmarks.quality targets|search|shortlist|cases|unseen|knowledge [DROPS]
       python -m benchmarks.quality networks DROPS NAME=CHECKPOINT ...
"""

import sys
from collections.abc import Iterator, Mapping
from dataclasses import replace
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


def unseen() -> dict[str, Scenario]:
    """Channels that played no part in the design of the revisions."""
    few_wide = ClusteredChannels(clusters=3, cluster_spread_deg=6, sector_deg=20, snr_spread_db=25)
    return {
        "three crowds in 20 degrees, near and far": point(few_wide, antennas=32, rf_chains=20),
        "the same on 4 x 8 elements at 15 dB": point(
            few_wide, antennas=32, rf_chains=20, rows=4, snr_db=15
        ),
        "nine paths, 2 bits, S=N=16": point(
            GeometricChannels(mean_paths=8), bits=2, rf_chains=16, scheduled=16
        ),
        "Rayleigh, near and far, K=600, 30 dB": point(
            RayleighChannels(snr_spread_db=30), users=600, snr_db=30
        ),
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


def against_swap(points: Mapping[str, Scenario], drops: int) -> None:
    """Under both receivers: the pointer's share of tuned swap's rate, and of its time."""
    rivals = {"swap": Tuned(Swap(allow_fewer=True)), "pointer": Pointer()}
    rivals["unrevised"] = Pointer(revisions=0)

    def columns(scenario: Scenario, receiver: str) -> list[str]:
        source = replace(scenario.source, system=replace(scenario.source.system, receiver=receiver))
        result = mmlearn.compare(rivals, replace(scenario, source=source), drops=drops)
        base, *others = (result.arrays[f"{name}.sum_rate"] for name in rivals)
        rates = [format_mean(*mean_interval(percent_of(each, base))) for each in others]
        return [
            *rates[::-1],
            f"{result.rows[1]['ms_per_drop'] / result.rows[0]['ms_per_drop']:.2f}",
        ]

    headings = [
        f"{r}: {name}" for r in ("ZF", "MMSE") for name in ("no revisions", "pointer", "time")
    ]
    rows = ([label, *columns(at, "zf"), *columns(at, "mmse")] for label, at in points.items())
    print_table((f"{drops} drops", *headings), rows)


def against_search(points: Mapping[str, Scenario], drops: int) -> None:
    rivals = {"search": Search(), "pointer": Pointer(), "pointer_search": PointerSearch()}

    def row(label: str, scenario: Scenario) -> list[str]:
        result = mmlearn.compare(rivals, scenario, drops=drops)
        base, *others = (result.arrays[f"{name}.sum_rate"] for name in rivals)
        rates = [
            format_mean(*mean_interval(x)) for x in (base, *(percent_of(o, base) for o in others))
        ]
        return [
            label,
            *rates,
            f"{result.rows[2]['ms_per_drop'] / result.rows[0]['ms_per_drop']:.2f}",
        ]

    headings = (f"{drops} drops", "search, bit/s/Hz", "pointer", "pointer_search", "its time")
    print_table(headings, (row(*each) for each in points.items()))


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


def main(table: str, drops: str = "500", *checkpoints: str) -> None:
    torch.set_num_threads(1)
    rival = {"greedy_tuned": Tuned(Greedy())}
    points = {"targets": targets, "cases": cases, "unseen": unseen}
    if table in points:
        against_swap(points[table](), int(drops))
    elif table == "search":
        against_search(targets() | unseen(), int(drops))
    elif table == "shortlist":
        lists = {f"{size} listed": Pointer(shortlist=size, revisions=0) for size in (96, 48, 32)}
        shares(rival | lists, dict(list(targets().items())[:3]), int(drops))
    elif table == "knowledge":
        against_the_best(knowledge(), int(drops))
    elif table == "networks":
        trained = {
            name: Pointer(path, revisions=0)
            for name, path in (c.split("=", 1) for c in checkpoints)
        }
        shares(rival | trained, dict(list(targets().items())[:3]), int(drops))
    else:
        raise SystemExit(__doc__)


if __name__ == "__main__":
    main(*sys.argv[1:] or ["help"])
