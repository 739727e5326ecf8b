"""Recipes under other choices, and a user's own channel, CSI and scoring."""

from pathlib import Path

import pytest

from mmlearn import InputError, InputWarning
from mmlearn.cli import train
from mmlearn.cli.build import Builder
from mmlearn.cli.launch import job_of
from mmlearn.training.mixture import Mixture
from tests.helpers import SMALL_OVERRIDES

pytestmark = pytest.mark.usefixtures("no_plots")
PARTS = """
import mmlearn
from mmlearn.channels.base import Channels

class channel(Channels):
    has_slots = True

    def __init__(self, paths=1):
        self.inner, self.snr_spread_db = mmlearn.GeometricChannels(mean_paths=paths), 0

    def draw(self, *arguments):
        return self.inner.draw(*arguments)

class csi(mmlearn.CSI):
    name = "scaled"

    def __init__(self, scale=1):
        self.scale = scale

    def observe(self, drops):
        return drops.only(["beams"]).replace(channel=self.scale * drops.channel)

class scoring(mmlearn.AQNMScoring):
    pass
"""


@pytest.fixture
def mine():
    Path("parts.py").write_text(PARTS)
    for group in ("channel", "csi", "scoring"):
        Path("conf", group).mkdir(parents=True)
        Path("conf", group, "mine.yaml").write_text(f"_target_: parts.{group}\n")
    return ["--config-dir", "conf", "channel=mine", "csi=mine", "scoring=mine"]


def drawn(*overrides):
    job = job_of("train", [*SMALL_OVERRIDES, *overrides])
    mixture = Mixture(Builder().scenario(job), job.config["vary"], job.config["weighted_share"])
    return [mixture.setting("train", step).scenario for step in range(40)]


def test_own_parts_are_chosen_by_one_line_files(mine, evaluate):
    (own,) = evaluate(*mine, "scheduler=greedy", "+channel.paths=3")["results"]
    (usual,) = evaluate("scheduler=greedy", folder="usual")["results"]
    assert own["mean_sum_rate"] == pytest.approx(usual["mean_sum_rate"])
    trainer = ["trainer.max_steps=1", "trainer.validation_drops=2", "references=[]"]
    train.main([*SMALL_OVERRIDES, *mine, *trainer, "output_dir=trained"])
    assert Path("trained/checkpoints/best.ckpt").exists()


def test_training_keeps_the_settings_of_a_plain_class(mine):
    scenarios = drawn(*mine, "+csi.scale=2", "+channel.paths=5", "weighted_share=1")
    assert {(s.csi.scale, s.source.channels.inner.mean_paths) for s in scenarios} == {(2, 5)}
    with pytest.raises(InputError, match="must be a dataclass"):
        drawn(*mine, "vary.csi.scale=[1,2]")
    with pytest.warns(InputWarning, match="only for validation"):
        drawn(*mine, "vary.channel.kind=[geometric]")


def test_a_recipe_leaves_out_what_partial_csi_cannot_use():
    sources = [scenario.source for scenario in drawn("recipe=pointer", "csi=aoa")]
    assert {type(s.channels).__name__ for s in sources} == {
        "GeometricChannels",
        "ClusteredChannels",
    }
    assert {"random", "contiguous"} <= {source.beams for source in sources}
    with pytest.raises(InputError, match="strongest"):
        drawn("recipe=pointer", "csi=aoa", "vary.beams=[strongest]")


def test_a_recipe_takes_a_list_of_mean_paths():
    scenarios = drawn("recipe=pointer", "vary.channel.mean_paths=[1,2]")
    assert {getattr(s.source.channels, "mean_paths", 1) for s in scenarios} == {1, 2}


def test_a_recipe_whose_mean_paths_are_null_keeps_the_configured_number():
    scenarios = drawn("recipe=pointer", "vary.channel.mean_paths=null", "channel.mean_paths=7")
    channels = [s.source.channels for s in scenarios]
    assert {c.mean_paths for c in channels if type(c).__name__ == "GeometricChannels"} == {7}


def test_a_recipe_starts_from_shipped_weights_only_where_they_fit():
    assert job_of("train", ["recipe=pointer_aoa"]).config["start_from"] == "perfect"
    with pytest.warns(InputWarning, match="from scratch"):
        job = job_of("train", ["recipe=pointer_aoa", "policy=no_attention"])
    assert job.config["start_from"] is None
