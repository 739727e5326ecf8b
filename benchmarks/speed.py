"""Time per drop at the paper's point, beside greedy as a literal NumPy loop."""

import math
import tempfile
from functools import partial

import numpy as np
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from threadpoolctl import threadpool_limits

import baselines
from benchmarks.timing import median_seconds, print_table
from mmlearn import DropSource, Formula, Pointer, PointerSearch
from mmlearn.cli import train
from tests import literal

DROPS, LOOP_DROPS, ROUNDS = 512, 8, 7


def training_drops_per_second() -> float:
    with tempfile.TemporaryDirectory() as folder:
        steps = ["trainer.max_steps=110", "trainer.validate_every=110", "references=[]"]
        train.main([*steps, "trainer.drops_per_step=16", f"output_dir={folder}"])
        events = EventAccumulator(f"{folder}/tensorboard").Reload().Scalars("train/reward")
    return 16 * (events[-1].step - events[0].step) / (events[-1].wall_time - events[0].wall_time)


def main() -> None:
    source = DropSource()
    system, drops = source.system, source.draw(range(DROPS))
    schedulers = {
        "random": baselines.Random(),
        "rbf": baselines.RandomBeamforming(12),
        "mbas": baselines.MBAS(0),
        "sus": baselines.SUS(0.2),
        "chordal": baselines.Chordal(0.95),
        "css, no overlap limit": baselines.CSS(0.2, math.inf),
        "css, overlap 3": baselines.CSS(0.25, 3),
        "greedy": baselines.Greedy(),
        "swap": baselines.Swap(),
        "formula": Formula(),
        "pointer": Pointer(),
        "pointer_search": PointerSearch(),
    }
    channels = drops.channel.numpy().astype(complex)

    def loop(count: int) -> list[list[int]]:
        return [literal.greedy(h, 12, system.snr, system.distortion) for h in channels[:count]]

    batched = {name: partial(scheduler, drops, system) for name, scheduler in schedulers.items()}
    single = {name: partial(scheduler, drops[:1], system) for name, scheduler in schedulers.items()}
    torch.set_num_threads(1)
    with threadpool_limits(1):
        one = median_seconds({"loop": partial(loop, LOOP_DROPS), **batched}, ROUNDS)
        latency = median_seconds(single, 30)
        drawing = median_seconds({"draw": partial(source.draw, range(128))}, ROUNDS)["draw"] / 128
        same = (np.array(loop(128)) == batched["greedy"]()[:128].numpy()).all(1).sum()
    torch.set_num_threads(2)
    two = median_seconds(batched, 3)
    loop_seconds = one["loop"] / LOOP_DROPS
    rows = [
        (
            name,
            f"{1e3 * one[name] / DROPS:.3f}",
            f"{loop_seconds * DROPS / one[name]:.0f}",
            f"{1e3 * two[name] / DROPS:.3f}",
            f"{1e3 * latency[name]:.1f}",
        )
        for name in schedulers
    ]
    training = training_drops_per_second()
    print_table(
        ("scheduler", "ms/drop", "times as fast as the loop", "two threads", "one drop alone, ms"),
        [("greedy, NumPy loop", f"{1e3 * loop_seconds:.1f}", 1, "", ""), *rows],
    )
    print(f"\nBatched greedy picks what the loop picks on {same} of 128 drops.")
    print(f"Generation: {1e3 * drawing:.2f} ms a drop. Training: {training:.0f} drops a second.")


if __name__ == "__main__":
    main()
