"""The network that learns whom to serve, and its loss."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch

import mmlearn
from baselines import Greedy, Index
from examples.age import Age
from mmlearn import Cell, EpisodePPO, Pointer, PriorityNetwork, Scenario, compare
from mmlearn.cli import report
from mmlearn.cli import train as train_command
from mmlearn.policy.checkpoint import read_checkpoint
from mmlearn.training.episode_ppo import advantages
from mmlearn.training.mixture import Mixture
from tests.helpers import SMALL_OVERRIDES, perturbed, saved, small_source

SOURCE = small_source(mmlearn.GeometricChannels(speed_kmh=3, snr_spread_db=20), bandwidth_hz=2e7)
PACKETS = mmlearn.Packets(rate_mbps=12, per_second=1500, budget_ms=0.75)
QUEUED = Scenario(SOURCE, traffic=PACKETS, slots=30, settling_slots=0)


def pointer_of(network, tmp_path):
    return Pointer(saved(network, tmp_path / "net.ckpt"))


@pytest.mark.parametrize("users", [9, 14])
def test_it_serves_the_same_users_in_any_order_and_number(users, tmp_path):
    scenario = replace(QUEUED, source=replace(SOURCE, system=replace(SOURCE.system, users=users)))
    network = perturbed(PriorityNetwork())
    network.actor.out.weight *= 40
    pointer, cell = pointer_of(network, tmp_path), Cell(scenario, range(8))
    known = cell.reset()
    for _ in range(12):
        known, _ = cell.step(pointer.decide(known, cell.system))
    order = torch.randperm(users, generator=torch.Generator().manual_seed(0))
    per_user = [name for name, field in known.held_fields.items() if field.per_user]
    shuffled = known.replace(**{name: known.get(name)[:, order] for name in per_user})
    plain, other = (pointer(each.with_memory(None), cell.system) for each in (known, shuffled))
    has_data = known.backlog.gather(1, plain) > 0
    assert order[other][has_data].equal(plain[has_data]) and has_data.sum() > 10
    assert not Greedy()(known, cell.system)[has_data].equal(plain[has_data])


def test_untrained_it_is_greedy_or_else_the_index(tmp_path):
    index = Index(backoff_db=0).adapted_to(QUEUED).settings_for_row()
    rivals = {
        "scratch": pointer_of(PriorityNetwork(), tmp_path),
        "greedy": Greedy(),
        "from_index": pointer_of(PriorityNetwork(from_index=True), tmp_path),
        "index": Index(**index),
    }
    arrays = compare(rivals, QUEUED, drops=3).arrays
    for ours, rule in (("scratch", "greedy"), ("from_index", "index")):
        assert (arrays[f"{ours}.users"] == arrays[f"{rule}.users"]).all()


def test_the_advantages_are_the_literal_sum():
    rng = np.random.default_rng(0)
    rewards, values = rng.normal(size=(6, 2)), rng.normal(size=(7, 2))
    errors = rewards + 0.9 * values[1:] - values[:-1]
    expected = [sum(0.45**k * errors[t + k] for k in range(6 - t)) for t in range(6)]
    found = advantages(torch.from_numpy(rewards), torch.from_numpy(values), 0.9, 0.5)
    np.testing.assert_allclose(found, expected)


def trained(scenario, folder, steps, **options):
    sizes = {"drops_per_step": 32, "validate_every": steps, "validation_episodes": 2}
    options |= {"loss": EpisodePPO(), "references": {}, "progress": False, "learning_rate": 0.01}
    network = partial(PriorityNetwork, width=16)
    return mmlearn.train(network, scenario, output_dir=folder, max_steps=steps, **sizes, **options)


@pytest.mark.slow
def test_it_learns_a_users_own_objective_from_that_users_own_field(tmp_path):
    source = replace(SOURCE, precision="single")
    scenario = Scenario(
        source, slots=24, settling_slots=0, metrics=[Age()], objective="age_of_information"
    )
    pointer = trained(scenario, tmp_path, 20)
    arguments = read_checkpoint(pointer.checkpoint)["architecture"]["arguments"]
    assert arguments["fields"] == ["information_age"]
    learned, greedy = compare({"net": pointer, "greedy": Greedy()}, scenario, drops=8).rows
    assert learned["mean_age_of_information"] < 0.4 * greedy["mean_age_of_information"]


def test_it_trains_on_a_band_and_a_mix(tmp_path):
    source = replace(SOURCE, system=replace(SOURCE.system, subcarriers=2))
    mix = mmlearn.Mixed({"urgent": PACKETS, "bulk": mmlearn.FullBuffer()})
    scenario = Scenario(source, traffic=mix, slots=14, settling_slots=0)
    network = trained(scenario, tmp_path, 1).network
    assert network.needs == ("channel", "traffic_class") and network.actor.out.weight.any()


def test_the_cases_of_vary_keep_their_settings_together():
    cases = [
        {"csi": {"kind": ["pilots"]}, "link": {"kind": ["robust"]}},
        {"system": {"users": [9]}},
    ]
    mixture = Mixture(QUEUED, {"cases": cases, "system": {"bits": [2]}})
    drawn = [mixture.setting("train", step).scenario for step in range(4)]
    found = [
        (s.csi.name, s.link.adapts, s.source.system.users, s.source.system.bits) for s in drawn
    ]
    assert found == [("pilots", True, 14, 2), ("perfect", False, 9, 2)] * 2


SHORT = ["recipe=deadlines", *SMALL_OVERRIDES, "slots=50", "settling_slots=0", "references=[]"]
SHORT += ["trainer.max_steps=4", "trainer.drops_per_step=2", "trainer.validation_episodes=2"]
SHORT += ["traffic.rate_mbps=150", "traffic.per_second=2000", "traffic.budget_ms=0.5"]
SHORT += ["loss.epochs=1", "loss.parts=2"]


@pytest.mark.slow
def test_trainings_are_ranked_best_first(tmp_path, capsys):
    train_command.main([*SHORT, "-m", "trainer.learning_rate=0,0.1,0.5", f"output_dir={tmp_path}"])
    capsys.readouterr()
    report.main([str(tmp_path)])
    heading, *rows, _ = capsys.readouterr().out.splitlines()
    late = [float(row.split()[-2]) for row in rows]
    assert "trainer.learning_rate" in heading and len(late) == 3 and late == sorted(late)
    assert late[0] < late[-1]


@pytest.mark.slow
def test_with_fast_users_the_shipped_network_beats_itself_untrained(tmp_path):
    """Untrained, its output is zero, which leaves the index that it corrects."""
    system = mmlearn.System(antennas=64, rf_chains=16, users=64, scheduled=8, bandwidth_hz=1e8)
    channels = mmlearn.GeometricChannels(speed_kmh=30, snr_spread_db=20)
    source = mmlearn.DropSource(system, channels, "follow", seed=5)
    parts = mmlearn.PilotCSI(), mmlearn.ProportionalFair()
    scenario = Scenario(source, *parts, link=mmlearn.RobustLink(), slots=300, settling_slots=100)
    arguments = read_checkpoint("priority")["architecture"]["arguments"]
    rivals = {"shipped": Pointer("priority")}
    rivals["untrained"] = pointer_of(PriorityNetwork(**arguments), tmp_path)
    shipped, _ = compare(rivals, scenario, drops=8, reference="untrained").rows
    assert shipped["mean_difference"] > shipped["difference_ci95"] > 0


@pytest.mark.slow
def test_with_slow_users_the_shipped_network_keeps_the_index_s_fairness_in_the_long_run():
    system = mmlearn.System(antennas=32, rf_chains=8, users=32, scheduled=4)
    channels = mmlearn.GeometricChannels(speed_kmh=3, snr_spread_db=20)
    source = mmlearn.DropSource(system, channels, "follow", seed=5)
    parts = mmlearn.PilotCSI(), mmlearn.ProportionalFair()
    scenario = mmlearn.Scenario(
        source, *parts, link=mmlearn.RobustLink(), slots=400, settling_slots=100
    )
    index = Index(fairness=1, backoff_db=3, distrust=0.55, wariness=0.1, realism=0.2)
    rows = mmlearn.compare(
        {"index": index, "ours": mmlearn.Pointer("priority")}, scenario, drops=4
    ).rows
    rule, network = (row["mean_geometric_throughput"] for row in rows)
    assert network > 0.99 * rule
