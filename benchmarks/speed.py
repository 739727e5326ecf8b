"""The time of a decision at the paper's point on both back ends, beside a literal NumPy greedy."""

import math
import time
from collections import defaultdict
from functools import partial

import numpy as np
import torch
from threadpoolctl import threadpool_limits

import baselines
from benchmarks.arithmetic import greedy_multiply_adds, peak_multiply_adds
from benchmarks.timing import median_seconds, print_table
from mmlearn import Drops, DropSource, Formula, Pointer, PointerSearch, Scheduler, System
from tests import literal

ROUNDS = 5
# The drops that each back end decides in a round: one at a time, and in a batch.
ALONE = {"compiled": 200, "torch": 20}
BATCH = {"compiled": 256, "torch": 32}


def contenders() -> dict[str, tuple[Scheduler, System]]:
    schedulers = {
        "random": baselines.Random(),
        "rbf": baselines.RandomBeamforming(12),
        "mbas": baselines.MBAS(0),
        "sus": baselines.SUS(0.2),
        "chordal": baselines.Chordal(0.95),
        "css": baselines.CSS(0.2, math.inf),
        "css, overlap 3": baselines.CSS(0.25, 3),
        "greedy": baselines.Greedy(),
        "greedy, shortlist": baselines.Greedy("pointer"),
        "swap": baselines.Swap(),
        "swap, shortlist": baselines.Swap("pointer"),
        "formula": Formula(),
        "pointer_fast": Pointer(shortlist=48, revisions=0),
        "pointer": Pointer(),
        "pointer_search": PointerSearch(),
    }
    under_zf = {name: (scheduler, System()) for name, scheduler in schedulers.items()}
    return under_zf | {"greedy, MMSE": (baselines.Greedy(), System(receiver="mmse"))}


def seconds(scheduler: Scheduler, drops: Drops, system: System) -> float:
    started = time.perf_counter()
    scheduler(drops, system)
    return time.perf_counter() - started


def main() -> None:
    source = DropSource()
    paper, drops = source.system, source.draw(range(max(BATCH.values())))
    singles = [drops[row : row + 1] for row in range(len(drops))]
    channels = drops.channel.numpy().astype(complex)
    runs = {}
    for name, (scheduler, system) in contenders().items():
        for backend in ALONE:
            twin = scheduler.with_tuned_values({"backend": backend})
            if twin.backend_for(drops, system) == backend:
                twin.warm_up(drops, system)
                runs[name, backend] = (twin, system)

    alone, batched, two_threads = defaultdict(list), defaultdict(list), defaultdict(list)
    loop, picks = [], []
    # Everything takes turns, so that a slow spell of the machine meets all.
    for turn in range(ROUNDS):
        torch.set_num_threads(1)
        with threadpool_limits(1):
            for channel in channels[4 * turn : 4 * turn + 4]:
                started = time.perf_counter()
                picks.append(literal.greedy(channel, paper.scheduled, paper.snr, paper.distortion))
                loop.append(time.perf_counter() - started)
            for key, (scheduler, system) in runs.items():
                batch = drops[: BATCH[key[1]]]
                batched[key].append(seconds(scheduler, batch, system) / len(batch))
                alone[key] += [seconds(scheduler, one, system) for one in singles[: ALONE[key[1]]]]
        torch.set_num_threads(2)
        for key, (scheduler, system) in runs.items():
            if key[1] == "compiled":
                two_threads[key].append(seconds(scheduler, drops, system) / len(drops))
    torch.set_num_threads(1)

    def microseconds(times: list[float], percentile: float = 50) -> str:
        return f"{1e6 * np.percentile(times, percentile):,.0f}" if times else ""

    print_table(
        ("scheduler", "back end", "median", "99th", "times the loop", "in a batch", "two threads"),
        [
            ("greedy, NumPy loop", "", microseconds(loop), "", 1, "", ""),
            *(
                (
                    *key,
                    microseconds(alone[key]),
                    microseconds(alone[key], 99),
                    f"{np.median(loop) / np.median(alone[key]):,.0f}",
                    microseconds(batched[key]),
                    microseconds(two_threads[key]),
                )
                for key in runs
            ),
        ],
    )
    same = (baselines.Greedy()(drops[: len(picks)], paper).numpy() == picks).all(1).sum()
    print(f"\nTimes are microseconds a drop. Greedy picks as the loop on {same} of {len(picks)}.")
    needed, peak = greedy_multiply_adds(paper), peak_multiply_adds()
    share = needed / peak / np.median(batched["greedy", "compiled"])
    print(
        f"Greedy needs {needed / 1e6:.1f} million multiply-adds, and this core does "
        f"{peak / 1e9:.0f} billion a second: in a batch it runs at {share:.0%} of that limit."
    )
    drawing = median_seconds({"draw": partial(source.draw, range(128))}, ROUNDS)["draw"] / 128
    print(f"Generating a drop takes {1e6 * drawing:.0f} microseconds.")


if __name__ == "__main__":
    main()
