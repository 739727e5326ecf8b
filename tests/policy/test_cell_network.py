from dataclasses import replace

import numpy as np
import pytest
import torch

import mmlearn
from baselines import Index
from mmlearn.compat.hindsight import Hindsight, _expected_goodput
from mmlearn.policy.networks.cell import CONSTANTS, CellNetwork
from tests.helpers import saved, small_source


def cell(speed_kmh=(3, 3, 30), slots=60, **parts):
    channels = mmlearn.GeometricChannels(speed_kmh=speed_kmh, snr_spread_db=20)
    source = small_source(channels, "follow", precision="single", bandwidth_hz=1e8)
    link, fairness = mmlearn.MCSLink(step_db=0.3), mmlearn.ProportionalFair()
    return mmlearn.Scenario(
        source, mmlearn.SoundedCSI(), fairness, link=link, slots=slots, settling_slots=0, **parts
    )


@pytest.mark.parametrize(
    "traffic",
    [
        mmlearn.FullBuffer(),
        mmlearn.Frames(budget_ms=1, per_second=800, rate_mbps=80),
        mmlearn.Files(megabytes=0.002),
    ],
)
def test_untrained_it_is_the_index(traffic, tmp_path):
    scenario = cell(slots=30, traffic=traffic)
    index = Index(**CONSTANTS[scenario.objective]._asdict())
    rivals = {"index": index, "net": mmlearn.Pointer(saved(CellNetwork(), tmp_path / "net.ckpt"))}
    arrays = mmlearn.compare(rivals, scenario, drops=3).arrays
    assert all(
        (arrays[f"index.{key}"] == arrays[f"net.{key}"]).all() for key in ("users", "failed")
    )
    assert arrays["net.goodput"] == pytest.approx(arrays["index.goodput"])


def test_the_shipped_weights_are_picked_where_needed_and_beat_the_index_that_they_began_as():
    scenario = cell(slots=120)
    index = Index(**CONSTANTS[scenario.objective]._asdict())
    rivals = {"pointer": mmlearn.Pointer(csi="sounded"), "index": index}
    row = mmlearn.compare(rivals, scenario, drops=48, reference="index").rows[0]
    assert (
        row["parameters"]["shipped"] == "cell" and row["mean_difference"] > row["difference_ci95"]
    )
    fresh = replace(scenario, csi=mmlearn.PerfectCSI(), link=mmlearn.ShannonLink(), slots=2)
    (row,) = mmlearn.compare({"pointer": mmlearn.Pointer()}, fresh, drops=2).rows
    assert row["parameters"]["shipped"] == "perfect"


def test_hindsight_is_the_goodput_that_the_link_gives():
    scenario = cell(slots=1)
    running = mmlearn.Cell(scenario, range(400))
    margins = 4 * running.reset().uniform(14)
    users = torch.arange(4).expand(400, -1)
    _, outcome = running.step(mmlearn.Decision(users, margins_db=margins))
    rates = (outcome.expected_rates[:, 0], outcome.rates[:, 0])
    expected = _expected_goodput(scenario.link, *rates, margins[:, :4], torch.tensor(np.inf))
    assert expected.mean().item() == pytest.approx(outcome.delivered[:, :4].mean().item(), rel=0.02)


def test_hindsight_learns_margins_for_noise_that_the_index_knows_nothing_of(tmp_path):
    scenario = replace(cell(speed_kmh=0, slots=12), csi=mmlearn.SoundedCSI(period=4, error_db=3))
    settings = {
        "max_steps": 8,
        "validate_every": 8,
        "references": {},
        "validation_episodes": 2,
        "progress": False,
    }
    trained = mmlearn.train(
        CellNetwork, scenario, loss=Hindsight(), output_dir=tmp_path, **settings
    )
    rivals = {"trained": trained, "start": mmlearn.Pointer(saved(CellNetwork(), tmp_path / "0"))}
    after, before = mmlearn.compare(rivals, scenario, drops=32).rows
    assert after["mean_goodput"] > 1.1 * before["mean_goodput"]
