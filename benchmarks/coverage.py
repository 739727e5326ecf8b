"""How often an interval of the late share holds the true share: python -m benchmarks.coverage.

A long run stands for the truth. Short runs are drawn from its drops, with replacement.
"""

import numpy as np

import mmlearn
from baselines import Greedy
from mmlearn.evaluation.statistics import is_far_from_the_ends, mean_interval, skewed_interval

LOADS_MBPS = (25, 35, 45, 70)
DROPS = (8, 16, 32, 96)
POOL, DRAWS = 1536, 2000


def late_shares(rate_mbps: float) -> np.ndarray:
    """[POOL]: M-LWDF's in the cell of the preset `deadlines`."""
    system = mmlearn.System(antennas=16, rf_chains=16, users=16, scheduled=4, bandwidth_hz=1e8)
    source = mmlearn.DropSource(system, mmlearn.GeometricChannels(speed_kmh=3, snr_spread_db=20))
    traffic = mmlearn.Packets(rate_mbps=rate_mbps)
    scenario = mmlearn.Scenario(source, traffic=traffic, slots=400, settling_slots=50)
    rule = mmlearn.Prioritised(Greedy(), "mlwdf")
    return mmlearn.compare({"rule": rule}, scenario, drops=POOL).arrays["rule.late_share"]


def coverage(pool: np.ndarray, drops: int, draws: int = DRAWS) -> tuple[float, float, float]:
    """How often Student's interval holds, how often ours is given, and how often that holds."""
    student, ours = [], []
    for values in np.random.default_rng(0).choice(pool, (draws, drops)):
        mean, half_width = mean_interval(values)
        ends = mean - half_width, mean + half_width
        student.append(ends[0] <= pool.mean() <= ends[1])
        if not is_far_from_the_ends(mean, half_width):
            ends = skewed_interval(values, half_width)
        if ends is not None:
            ours.append(ends[0] <= pool.mean() <= ends[1])
    return np.mean(student), len(ours) / draws, np.mean(ours)


def main() -> None:
    print("late share  drops  Student's holds  ours is given  and then holds")
    for load in LOADS_MBPS:
        pool = late_shares(load)
        for drops in DROPS:
            student, given, holds = coverage(pool, drops)
            print(f"{pool.mean():10.2%} {drops:6} {student:16.0%} {given:14.0%} {holds:15.0%}")


if __name__ == "__main__":
    main()
