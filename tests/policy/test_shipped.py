"""The shipped weights, on drops of a seed that nothing was trained or chosen on."""

import pytest
import torch

from baselines import Chordal, Greedy, Swap
from mmlearn import (
    AngleCSI,
    DropSource,
    GeometricChannels,
    NoisyCSI,
    Pointer,
    PointerSearch,
    ProportionalFair,
    ReportedCSI,
    Scenario,
    System,
    compare,
)
from mmlearn.cli import export
from mmlearn.policy.checkpoint import shipped_checkpoint
from tests.helpers import small_source, sum_rates


def means(schedulers, drops, csi=None, **changes):
    source = DropSource(System(**changes), seed=5)
    scenario = Scenario(source, csi) if csi else Scenario(source)
    return [
        row["mean_sum_rate"]
        for row in compare(dict(enumerate(schedulers)), scenario, drops=drops).rows
    ]


@pytest.mark.parametrize(
    "changes, floor", [({}, 0.999), ({"snr_db": 20}, 1.002), ({"bits": 1}, 1.005)]
)
def test_the_floors_against_greedy_and_swap(changes, floor):
    pointer, greedy, search, swap = means(
        [Pointer(), Greedy(), PointerSearch(), Swap()], 128, **changes
    )
    assert pointer / greedy > floor and search > swap


@pytest.mark.parametrize(
    "changes, drops",
    [
        ({"users": 20}, 256),
        ({"users": 2000}, 16),
        ({"rf_chains": 16}, 64),
        ({"rf_chains": 128}, 32),
    ],
)
def test_sizes_that_it_never_saw(changes, drops):
    pointer, greedy = means([Pointer(), Greedy()], drops, **changes)
    assert pointer / greedy > 0.99


def test_with_angles_only_it_beats_chordal():
    pointer, chordal = means([Pointer(csi="aoa"), Chordal(0.95)], 400, AngleCSI())
    assert pointer / chordal > 1.025


@pytest.mark.parametrize("csi", [*(ReportedCSI(reported_beams=n) for n in (2, 3, 4)), NoisyCSI()])
def test_on_the_same_reports_it_beats_greedy(csi):
    pointer, greedy = means([Pointer(csi=csi.name), Greedy()], 400, csi)
    assert pointer > greedy


def test_it_is_as_fair_as_weighted_greedy():
    source = DropSource(System(users=60), GeometricChannels(snr_spread_db=20), seed=5)
    scenario = Scenario(source, fairness=ProportionalFair(slots=60, window=30))
    rows = compare({"pointer": Pointer(), "greedy": Greedy()}, scenario, drops=8).rows
    assert rows[0]["mean_geometric_throughput"] > 0.99 * rows[1]["mean_geometric_throughput"]


def test_search_never_loses_to_one_decoding_and_polish_never_to_none():
    source = small_source(snr_db=20)
    drops, system = source.draw(range(50)), source.system
    assert torch.equal(PointerSearch(samples=1, polish=0)(drops, system), Pointer()(drops, system))
    ladder = (Pointer(), PointerSearch(polish=0), PointerSearch(polish=2))
    steps = torch.stack([sum_rates(drops, s(drops, system), system) for s in ladder]).diff(dim=0)
    assert (steps > -1e-9).all() and (steps.mean(1) > 0).all()


@pytest.mark.parametrize("csi", ["perfect", "aoa", "cqi", "noisy"])
def test_each_checkpoint_is_small_and_for_its_own_csi(csi):
    assert shipped_checkpoint(csi).stat().st_size < 2e6
    assert Pointer(csi=csi).network.architecture.csi == csi


def test_the_exported_program_picks_the_same_users(tmp_path):
    source = small_source(precision="single", users=120, bits=2)
    sizes = ["--users=120", "--rf-chains=8", "--scheduled=4", "--bits=2"]
    export.main([str(tmp_path / "pointer.pt2"), *sizes])
    program = torch.export.load(tmp_path / "pointer.pt2").module()
    for count in (1, 30):
        drops = source.draw(range(count))
        assert torch.equal(
            program(torch.view_as_real(drops.channel)), Pointer()(drops, source.system)
        )
