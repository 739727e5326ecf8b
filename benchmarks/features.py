"""What each feature costs, through the interface that users call: python -m benchmarks.features.

Each is timed on one thread, in a small system and in one with ten times the users and six times
the antennas. Neither size is that of any preset. Words after the command choose the rows.
"""

import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import torch
from scipy.io import savemat

import mmlearn
from baselines import Greedy, Index
from benchmarks.timing import print_table
from benchmarks.waits import command_seconds
from mmlearn import System
from mmlearn.phy.array import to_antennas

SMALL = System(antennas=24, rf_chains=12, users=18, scheduled=3, bandwidth_hz=1e8)
LARGE = System(antennas=144, rf_chains=48, users=180, scheduled=10, bandwidth_hz=1e8)
MOVING = mmlearn.GeometricChannels(speed_kmh=5, snr_spread_db=20)
PACKETS = mmlearn.Packets(rate_mbps=15)
REAL: dict[str, Any] = {"csi": mmlearn.PilotCSI(period=40), "link": mmlearn.RobustLink()}
FAIR = mmlearn.Prioritised(Greedy())
# From a system to the seconds for one drop, or for one slot of one cell.
Measure = Callable[[System], float]


def seconds_for_each(work: Callable[[int], object], count: int) -> float:
    """A small run goes first, so that nothing is compiled or loaded in the timed one."""
    work(2)
    started = time.perf_counter()
    work(count)
    return (time.perf_counter() - started) / count


def scenario_of(system: System, changes: dict[str, Any]) -> mmlearn.Scenario:
    """changes: arguments of the system, the source and the scenario, all together."""
    of_system = {key: value for key, value in changes.items() if hasattr(system, key)}
    of_source = {key: changes[key] for key in changes.keys() & {"channels", "beams", "precision"}}
    source = mmlearn.DropSource(replace(system, **of_system), **of_source)
    others = changes.keys() - of_system.keys() - of_source.keys()
    return mmlearn.Scenario(source, **{key: changes[key] for key in others})


def compared(scheduler: Any = None, drops: int = 256, **changes: Any) -> Measure:
    """Drawing, deciding, scoring and summarising."""

    def measure(system: System) -> float:
        scenario, rivals = scenario_of(system, changes), {"own": scheduler or Greedy()}
        run = partial(mmlearn.compare, rivals, scenario, tuning_drops=1)
        return seconds_for_each(lambda count: run(drops=count), drops) / scenario.played_slots

    return measure


def stepped(cells: int, scheduler: Any = FAIR, **changes: Any) -> Measure:
    def measure(system: System) -> float:
        settings = {"channels": MOVING, "slots": 100, "settling_slots": 0} | changes
        scenario = scenario_of(system, settings)
        cell, adapted = mmlearn.Cell(scenario, range(cells)), scheduler.adapted_to(scenario)
        known = [cell.reset()]

        def play(slots: int) -> None:
            for _ in range(slots):
                known[0], _ = cell.step(adapted.decide(known[0], cell.system))

        play(10)
        return seconds_for_each(play, 20) / len(known[0]) * scenario.source.system.subcarriers

    return measure


def in_environment(cells: int) -> Measure:
    def measure(system: System) -> float:
        changes = {"channels": MOVING, "traffic": PACKETS, "slots": 100, "settling_slots": 0}
        scenario = scenario_of(system, changes)
        env: Any = (
            mmlearn.VectorCellEnv(scenario, cells) if cells > 1 else mmlearn.CellEnv(scenario)
        )
        env.reset(seed=0)
        action = env.action_space.sample()
        return seconds_for_each(lambda slots: [env.step(action) for _ in range(slots)], 50) / cells

    return measure


def trained(policy: Any, steps: int, loss: mmlearn.Loss, **changes: Any) -> Measure:
    def measure(system: System) -> float:
        scenario = scenario_of(system, changes)
        brief: dict[str, Any] = {"validation_drops": 2, "references": {}, "progress": False}

        def train(count: int) -> None:
            with tempfile.TemporaryDirectory() as folder:
                sizes: dict[str, Any] = {"max_steps": count, "validate_every": count}
                mmlearn.train(policy, scenario, loss=loss, output_dir=folder, **sizes, **brief)

        return seconds_for_each(train, steps) / (16 * scenario.slots)

    return measure


def _save_hdf5(path: Path, array: np.ndarray) -> None:
    with h5py.File(path, "w") as file:
        file["H"] = array


def _save_csv(path: Path, array: np.ndarray) -> None:
    columns = [*np.indices(array.shape).reshape(3, -1), array.real.ravel(), array.imag.ravel()]
    header = "drop,user,antenna,re,im"
    np.savetxt(path, np.transpose(columns), "%.7g", ",", header=header, comments="")


_SAVERS: dict[str, Callable[[Path, np.ndarray], object]] = {
    "npy": np.save,
    "mat": lambda path, array: savemat(path, {"H": array}),
    "h5": _save_hdf5,
    "csv": _save_csv,
}


def from_a_file(suffix: str, drops: int = 256) -> Measure:
    """Opening it, checking it and running greedy on all its drops."""

    def measure(system: System) -> float:
        channels = mmlearn.DropSource(replace(system, rf_chains=system.antennas))
        array = to_antennas(channels.draw(range(drops)).channel).numpy()
        with tempfile.TemporaryDirectory() as folder:
            _SAVERS[suffix](path := Path(folder, f"H.{suffix}"), array)
            started = time.perf_counter()
            read = mmlearn.FileChannels(path, axes=["drop", "user", "antenna"])
            mmlearn.compare({"own": Greedy()}, scenario_of(system, {"channels": read}))
            return (time.perf_counter() - started) / drops

    return measure


def from_a_path_list(system: System) -> float:
    rng, shape = np.random.default_rng(0), (1000, 10)
    gain, angles = rng.normal(size=(*shape, 2)) @ [1, 1j], rng.uniform(-1, 1, (2, *shape))
    with tempfile.TemporaryDirectory() as folder:
        np.savez(
            path := Path(folder, "city.npz"), gain=gain, azimuth=angles[0], elevation=angles[1]
        )
        return compared(channels=mmlearn.PathListChannels(path))(system)


def by_command(script: str, key: str, count: int, drops_in_each: int, *more: str) -> Measure:
    """With the seconds that the command takes to start."""

    def measure(system: System) -> float:
        sizes = ("antennas", "rf_chains", "users", "scheduled")
        settings = [f"system.{size}={getattr(system, size)}" for size in sizes]
        return command_seconds(script, f"{key}={count}", *settings, *more) / count / drops_in_each

    return measure


def cases() -> dict[str, Measure]:
    sites = {"channels": mmlearn.Sites(speed_kmh=3), "beams": "follow", **REAL}
    over_time = {"channels": MOVING, "traffic": PACKETS, "slots": 32, "settling_slots": 0}
    pointer = mmlearn.Pointer(adapt=False)
    return {
        "`compare`, greedy": compared(),
        "`compare`, the pointer": compared(pointer),
        "`compare`, clustered": compared(channels=mmlearn.ClusteredChannels()),
        "`compare`, Rayleigh": compared(channels=mmlearn.RayleighChannels()),
        "`compare`, a planar array": compared(rows=2, polarisations=2),
        "`compare`, sub-arrays": compared(beams="subarray"),
        "`compare`, beams that follow": compared(beams="follow"),
        "`compare`, two stages": compared(combiner="two_stage"),
        "`compare`, MMSE": compared(receiver="mmse"),
        "`compare`, the real quantiser": compared(scoring=mmlearn.BussgangScoring()),
        "`compare`, symbols": compared(drops=32, scoring=mmlearn.SymbolScoring()),
        "`compare`, a noisy estimate": compared(csi=mmlearn.NoisyCSI()),
        "`compare`, beam reports": compared(csi=mmlearn.ReportedCSI()),
        "`compare`, angles only": compared(mmlearn.Pointer(csi="aoa"), csi=mmlearn.AngleCSI()),
        "`compare`, 8 subcarriers": compared(drops=32, subcarriers=8),
        "`compare`, double precision": compared(drops=64, precision="double"),
        **{f"`FileChannels`, {kind}": from_a_file(kind) for kind in ("npy", "mat", "h5")},
        "`FileChannels`, csv": from_a_file("csv", 16),
        "`PathListChannels`": from_a_path_list,
        "`train`, one slot": trained(mmlearn.PointerNetwork, 60, mmlearn.Reinforce()),
        "`evaluate.py`, 20,000 drops": by_command(
            "evaluate.py", "drops", 20_000, 1, "scheduler=greedy", "workers=1"
        ),
        "`train.py`, 200 steps": by_command("train.py", "trainer.max_steps", 200, 16),
        "slot, `compare`, packets": compared(FAIR, 32, **over_time),
        "slot, one `Cell`": stepped(1),
        "slot, one `Cell`, pilots and packets": stepped(1, traffic=PACKETS, **REAL),
        "slot, 32 cells": stepped(32),
        "slot, 32 cells, pilots and packets": stepped(32, traffic=PACKETS, **REAL),
        "slot, the same with the index": stepped(32, Index(), traffic=PACKETS, **REAL),
        "slot, the same with the pointer": stepped(32, pointer, traffic=PACKETS, **REAL),
        "slot, 32 cells, soundings and HARQ": stepped(
            32, csi=mmlearn.SoundedCSI(), link=mmlearn.MCSLink(harq_attempts=4)
        ),
        "slot, 32 cells, blockage and power control": stepped(
            32, air=[mmlearn.Blockage()], transmit=mmlearn.OpenLoop()
        ),
        "slot, 21 neighbours, ZF": stepped(1, **sites),
        "slot, 21 neighbours, IRC": stepped(1, receiver="irc", **sites),
        "slot, `CellEnv`": in_environment(1),
        "slot, `VectorCellEnv` of 32": in_environment(32),
        "slot, `train`": trained(mmlearn.PointerOverTime, 4, mmlearn.EpisodePPO(), **over_time),
    }


def main() -> None:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", mmlearn.InputWarning)

    def row(name: str, measure: Measure) -> list[str]:
        small, large = measure(SMALL), measure(LARGE)
        return [name, f"{1e6 * small:,.0f}", f"{1e6 * large:,.0f}", f"{large / small:.1f}"]

    # Loading the kernels should not fall to whichever row comes first.
    compared()(SMALL)
    words = sys.argv[1:] or [""]
    chosen = (each for each in cases().items() if any(word in each[0] for word in words))
    heading = ("µs for a drop, or a cell's slot", "small", "large", "large / small")
    print_table(heading, (row(*each) for each in chosen))


if __name__ == "__main__":
    main()
