"""An objective that charges for the users' energy, under which schedulers lower their powers."""

import torch

import mmlearn
from baselines import Index


class Cost(mmlearn.Metric):
    """The users' energy, plus 100 for each packet that becomes late."""

    name, lower_is_better = "cost", True

    def in_slot(self, outcome: mmlearn.SlotRecord, memory: dict) -> torch.Tensor:
        power = outcome.transmit_power
        return (power + 0.1 * (power > 0) + 100 * outcome.late_packets).sum(1)


SYSTEM = mmlearn.System(antennas=16, rf_chains=16, users=16, scheduled=4, bandwidth_hz=1e8)
SCENARIO = mmlearn.Scenario(
    mmlearn.DropSource(SYSTEM, mmlearn.GeometricChannels(speed_kmh=3, snr_spread_db=20)),
    traffic=mmlearn.Packets(rate_mbps=70),
    slots=800,
    settling_slots=100,
    metrics=[Cost()],
    objective="cost",
)

if __name__ == "__main__":
    rivals = {"full power": Index(power_price=0), "with a price": Index()}
    rivals["pointer"] = mmlearn.Pointer("battery", adapt=False)
    sizes = {"drops": 288, "tuning_drops": 32, "workers": "auto"}
    print(mmlearn.compare(rivals, SCENARIO, reference="full power", **sizes))
