"""A graph network that learns to meet deadlines. Its edges say who is in whose way."""

import torch
from torch import nn

import mmlearn
from baselines import Greedy


class Graph(mmlearn.UserNetwork):
    def __init__(self, width: int = 32, fields: list[str] | None = None) -> None:
        super().__init__(fields)
        self.embed, self.mix = nn.Linear(self.feature_count, width), nn.Linear(2 * width, width)
        self.out = nn.Linear(width, self.output_count)
        for weights in self.out.parameters():
            nn.init.zeros_(weights)  # it then starts by trying all choices alike

    def forward(self, state: mmlearn.UserState) -> torch.Tensor:
        has_data = state.features[..., :1]
        nodes = self.embed(state.features).relu() * has_data
        neighbours = state.overlaps @ nodes
        return self.out(self.mix(torch.cat([nodes, neighbours], -1)).relu())


SYSTEM = mmlearn.System(antennas=16, rf_chains=16, users=16, scheduled=4, bandwidth_hz=1e8)
SCENARIO = mmlearn.Scenario(
    mmlearn.DropSource(SYSTEM, mmlearn.GeometricChannels(speed_kmh=3, snr_spread_db=20)),
    traffic=mmlearn.Packets(rate_mbps=70),
    slots=800,
    settling_slots=100,
)

if __name__ == "__main__":
    sizes = {"max_steps": 40, "drops_per_step": 96, "episode_slots": 96, "validate_every": 20}
    loss = mmlearn.EpisodePPO(epochs=2, discount=0.99)
    graph = mmlearn.train(Graph, SCENARIO, loss=loss, references={}, **sizes)
    rivals = {"graph": graph, "mlwdf": mmlearn.Prioritised(Greedy(), "mlwdf")}
    print(mmlearn.compare(rivals, SCENARIO, drops=96, reference="mlwdf"))
