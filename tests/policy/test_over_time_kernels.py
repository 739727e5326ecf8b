"""The kernels of the networks over time, against their torch twins."""

import pytest
import torch

import mmlearn
from baselines import Greedy
from mmlearn import Cell, Scenario, UserState
from mmlearn.policy import pointing
from tests.helpers import perturbed, small_source

MOVING = mmlearn.GeometricChannels(speed_kmh=[3, 30], snr_spread_db=20)
PACKETS = mmlearn.Packets(rate_mbps=500, per_second=2000, budget_ms=0.5)
HEARD = {"csi": mmlearn.PilotCSI(period=4, delay=1), "link": mmlearn.RobustLink()}
MIX = {"urgent": PACKETS, "files": mmlearn.Files(rate_mbps=900, megabytes=0.05)}
CELLS = {
    "full buffers": ({}, {"fairness": mmlearn.ProportionalFair()}),
    "packets": ({"users": 21}, {"traffic": PACKETS}),
    "files": ({"scheduled": 1}, {"traffic": MIX["files"]}),
    "pilots": ({"beams": "follow"}, {"traffic": PACKETS, "transmit": mmlearn.OpenLoop(), **HEARD}),
    "mix": ({"receiver": "mmse"}, {"traffic": mmlearn.Mixed(MIX | {"bulk": mmlearn.FullBuffer()})}),
    "mmse at 60 dB": ({"receiver": "mmse", "snr_db": 60, "bits": 12, "scheduled": 8}, {}),
}


@pytest.fixture(params=CELLS, scope="module")
def known(request):
    sizes, parts = CELLS[request.param]
    source = small_source(MOVING, precision="single", **sizes)
    cell = Cell(Scenario(source, slots=9, settling_slots=0, **parts), range(24))
    drops = cell.reset()
    for _ in range(6):
        drops, _ = cell.step(Greedy()(drops, cell.system))
    return drops, source.seen_system


def test_the_features_are_those_of_torch(known):
    drops, system = known
    compiled, on_torch = (
        UserState.of(drops.with_memory({}), system, ["headroom_db", "sent"], backend)
        for backend in ("compiled", "torch")
    )
    torch.testing.assert_close(compiled.features, on_torch.features, rtol=1e-4, atol=1e-4)
    torch.testing.assert_close(compiled.overlaps, on_torch.overlaps, rtol=1e-4, atol=1e-5)


def test_the_layers_give_the_outputs_of_torch(known):
    drops, system = known
    state = UserState.of(drops.with_memory({}), system)
    network = perturbed(mmlearn.PointerOverTime(width=7))
    compiled, on_torch = (network.outputs_with_offsets(state, each) for each in ("auto", "torch"))
    torch.testing.assert_close(compiled, on_torch, rtol=1e-4, atol=1e-5)
    assert on_torch.any()


@pytest.mark.parametrize("explore", [False, True])
def test_the_picks_and_their_probabilities_are_those_of_torch(known, explore):
    drops, system = known
    shape = (len(drops), system.users, pointing.output_count(True))
    outputs = 0.4 * torch.randn(shape, generator=torch.Generator().manual_seed(0))

    def pointed_on(backend):
        with torch.random.fork_rng():
            torch.manual_seed(1)
            return pointing.point(outputs, drops, system, True, explore, 0.8, backend)

    (compiled, by_kernel), (on_torch, by_torch) = pointed_on("compiled"), pointed_on("torch")
    assert compiled.users.equal(on_torch.users) and (compiled.users >= 0).any()
    torch.testing.assert_close(compiled.power_db, on_torch.power_db)
    if explore:
        found, expected = (each.log_probabilities(outputs) for each in (by_kernel, by_torch))
        torch.testing.assert_close(found, expected, rtol=0, atol=0.02)


def test_a_users_network_gets_the_kernels_unless_it_decides_for_itself():
    class Mine(mmlearn.UserNetwork):
        def forward(self, state):
            return state.features[..., : self.output_count] / 4

    class Decides(Mine):
        def decide(self, inputs):
            return super().decide(inputs)

    source = small_source(MOVING, precision="single")
    scenario = Scenario(source, traffic=PACKETS, slots=8, settling_slots=0)
    rivals = {"mine": mmlearn.Pointer(), "decides": mmlearn.Pointer()}
    rivals["mine"].network, rivals["decides"].network = Mine(), Decides()
    result = mmlearn.compare(rivals, scenario, drops=3)
    assert [row["backend"] for row in result.rows] == ["compiled", "torch"]
    assert (result.arrays["mine.users"] == result.arrays["decides.users"]).all()
