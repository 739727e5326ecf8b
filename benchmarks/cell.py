"""The time and memory of a cell over time, at the paper's sizes and on one thread.

Times are microseconds for one slot of one drop, in a batch.
"""

import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor

import torch

import mmlearn
from baselines import Greedy
from benchmarks.timing import print_table

# The beams, the traffic, the drops and the slots.
CASES = [
    ("random", "full buffers", 64, 400),
    ("random", "frames", 64, 400),
    ("follow", "full buffers", 64, 400),
    ("follow", "frames", 64, 400),
    ("follow", "frames", 8, 1_000),
    ("follow", "frames", 8, 10_000),
]


def measure(case: tuple[str, str, int, int]) -> list[object]:
    beams, traffic, drops, slots = case
    torch.set_num_threads(1)
    scenario = mmlearn.Scenario(
        mmlearn.DropSource(channels=mmlearn.GeometricChannels(speed_kmh=3), beams=beams),
        mmlearn.SoundedCSI(),
        mmlearn.ProportionalFair(),
        link=mmlearn.MCSLink(step_db=0.3),
        traffic=mmlearn.Frames(rate_mbps=150) if traffic == "frames" else mmlearn.FullBuffer(),
        slots=slots,
        settling_slots=0,
    )
    cell = mmlearn.Cell(scenario, [0])
    cell.step(Greedy().decide(cell.reset(), cell.system))
    started = time.perf_counter()
    (row,) = mmlearn.compare({"greedy": Greedy()}, scenario, drops=drops).rows
    whole, greedy = (
        1e6 * (time.perf_counter() - started) / (drops * slots),
        1e3 * row["ms_per_drop"],
    )
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10
    return [*case, f"{greedy:.0f}", f"{whole - greedy:.0f}", f"{peak:.0f}"]


def main() -> None:
    # A process for each case, since a peak never comes down.
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        heading = ("beams", "traffic", "drops", "slots", "greedy", "all else", "peak memory, MiB")
        print_table(heading, pool.map(measure, CASES))


if __name__ == "__main__":
    main()
