"""The places where users wait: python -m benchmarks.waits [--beside CHECKOUT] [NAME ...].

CHECKOUT is a folder with another version of the code. The two versions take turns, each in a fresh
process, and the quickest turn counts.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch

import mmlearn
from baselines import Greedy

ROOT = Path(__file__).resolve().parents[1]
SMALL = mmlearn.System(antennas=32, rf_chains=8, users=16, scheduled=4, bandwidth_hz=1e8)
ONE_POINT = ["experiment=deadlines", "sweep.values=[80]", "scheduler.names=[mlwdf,index_tuned]"]


def least_seconds(work: Callable[[], object], rounds: int) -> float:
    times = []
    for _ in range(rounds):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return min(times)


def command_seconds(*arguments: str, **environment: str) -> float:
    with tempfile.TemporaryDirectory() as folder:
        words = [sys.executable, *arguments, f"output_dir={folder}/run"]
        settings = os.environ | {key: value.format(folder) for key, value in environment.items()}
        run = partial(subprocess.run, words, check=True, capture_output=True, env=settings)
        return least_seconds(run, 1)


def drawing(drops: int) -> float:
    source = mmlearn.DropSource()
    return 1e6 * least_seconds(lambda: source.draw(range(drops)), 2 + 2000 // drops) / drops


def lone_cell() -> float:
    source = mmlearn.DropSource(SMALL, mmlearn.GeometricChannels(speed_kmh=3), "follow")
    parts = {"link": mmlearn.RobustLink(), "traffic": mmlearn.Packets(rate_mbps=60)}
    cell = mmlearn.Cell(mmlearn.Scenario(source, mmlearn.PilotCSI(), slots=1000, **parts))
    cell.reset()
    turns = torch.arange(4 * 50).view(50, 1, 4) % SMALL.users
    return 1e3 * least_seconds(lambda: [cell.step(users) for users in turns], 10) / len(turns)


def training_step() -> float:
    """A longer run less a shorter one, so that the start and the validations cancel."""
    plain = ("train.py", "references=[]", "trainer.validate_every=1000")
    _, short, long = (command_seconds(*plain, f"trainer.max_steps={n}") for n in (1, 10, 310))
    return 1e3 * (long - short) / 300


def greedy_on_torch(receiver: str) -> float:
    scenario = mmlearn.Scenario(mmlearn.DropSource(mmlearn.System(receiver=receiver)))
    compare = partial(mmlearn.compare, {"greedy": Greedy()}, scenario, drops=64, backend="torch")
    return min(compare().rows[0]["ms_per_drop"] for _ in range(3))


# Each has its label, what measures it, and how many turns it gets.
CASES: dict[str, tuple[str, Callable[[], float], int]] = {
    "draw": ("draw a drop, 128 at once (µs)", partial(drawing, 128), 2),
    "draw_many": ("draw a drop, 2,000 at once (µs)", partial(drawing, 2000), 2),
    "cell": ("step one cell with pilots, a link and queues (ms)", lone_cell, 2),
    "train": ("a step of training in one slot (ms)", training_step, 1),
    "zf": ("greedy on torch, ZF (ms)", partial(greedy_on_torch, "zf"), 2),
    "mmse": ("greedy on torch, MMSE (ms)", partial(greedy_on_torch, "mmse"), 2),
    **{
        f"workers{count}": (
            f"one point of `deadlines` with the index, `workers={count}` (s)",
            partial(command_seconds, "evaluate.py", *ONE_POINT, f"workers={count}"),
            1,
        )
        for count in (1, 2)
    },
    "first": (
        "the first `python evaluate.py` (s)",
        partial(command_seconds, "evaluate.py", NUMBA_CACHE_DIR="{}/kernels"),
        1,
    ),
    "again": ("a later one (s)", partial(command_seconds, "evaluate.py"), 2),
}


def measured_in(checkout: Path, name: str) -> float:
    # -P keeps this folder off the path, where its coverage.py would hide the package of that name.
    words = [sys.executable, "-P", __file__, "--here", name]
    settings = os.environ | {"PYTHONPATH": str(checkout)}
    return float(subprocess.check_output(words, cwd=checkout, env=settings, text=True))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"of {', '.join(CASES)}")
    parser.add_argument("--beside", type=Path, help="a folder with another version of the code")
    parser.add_argument("--here", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.here:
        torch.set_num_threads(1)
        return print(CASES[options.here][1]())

    # The other version is run with this file, and may lack that module.
    from benchmarks.timing import print_table

    checkouts = [ROOT, *([options.beside.resolve()] if options.beside else [])]

    def row(name: str) -> list[str]:
        label, _, turns = CASES[name]
        times = [[measured_in(checkout, name) for checkout in checkouts] for _ in range(turns)]
        return [label, *(f"{min(own):.3g}" for own in zip(*times, strict=True))]

    print_table(
        ("", "this version", "the other")[: 1 + len(checkouts)], map(row, options.names or CASES)
    )


if __name__ == "__main__":
    main()
