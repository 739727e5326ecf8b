import pytest

import mmlearn
from baselines import Index
from mmlearn.policy.networks.for_old_checkpoints.cell import CONSTANTS, CellNetwork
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


def test_the_shipped_weights_beat_the_index_that_they_began_as():
    scenario = cell(slots=120)
    index = Index(**CONSTANTS[scenario.objective]._asdict())
    rivals = {"pointer": mmlearn.Pointer("cell"), "index": index}
    row = mmlearn.compare(rivals, scenario, drops=48, reference="index").rows[0]
    assert row["mean_difference"] > row["difference_ci95"]
