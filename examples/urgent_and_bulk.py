"""The most goodput for users with full buffers, while at most 1% of urgent packets are late."""

import mmlearn
from baselines import Greedy, Index

SYSTEM = mmlearn.System(antennas=16, rf_chains=16, users=16, scheduled=4, bandwidth_hz=1e8)
CLASSES = {"urgent": mmlearn.Packets(rate_mbps=50), "bulk": mmlearn.FullBuffer()}
SCENARIO = mmlearn.Scenario(
    mmlearn.DropSource(SYSTEM, mmlearn.GeometricChannels(speed_kmh=3, snr_spread_db=10)),
    traffic=mmlearn.Mixed(CLASSES),
    slots=400,
    settling_slots=50,
    objective="bulk_goodput",
    constraints={"urgent_late_share": 0.01},
)

if __name__ == "__main__":
    sizes = {"max_steps": 60, "drops_per_step": 96, "episode_slots": 96}
    validation = {"validate_every": 10, "validation_episodes": 96, "references": {}}
    loss = mmlearn.EpisodePPO(epochs=2, discount=0.97, gae_lambda=0.5)
    pointer = mmlearn.train(mmlearn.PointerOverTime, SCENARIO, loss=loss, **sizes | validation)
    rivals = {"pointer": pointer, "index": Index(), "mlwdf": mmlearn.Prioritised(Greedy(), "mlwdf")}
    print(mmlearn.compare(rivals, SCENARIO, drops=192, tuning_drops=64, reference="index"))
