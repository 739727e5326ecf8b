"""Operating points, batches and the reward."""

import pytest
import torch

import mmlearn
from mmlearn import AngleCSI, InputError, NoisyCSI, ReportedCSI, Scenario
from mmlearn.training.batches import draw_batch, weighted_sum_rate
from mmlearn.training.mixture import Mixture, Setting
from mmlearn.training.module import TrainingBatches
from tests import literal
from tests.helpers import small_source


def scenarios(vary, count, *csi):
    mixture = Mixture(Scenario(small_source(), *csi), vary)
    return [mixture.setting("train", step).scenario for step in range(count)]


def test_each_kind_of_channel_takes_its_own_lists():
    channel = {
        "kind": ["geometric", "geometric", "clustered", "rayleigh"],
        "mean_paths": [5],
        "snr_spread_db": [7],
        "clustered": {"clusters": [1, 9], "mean_paths": [1]},
    }
    drawn = [scenario.source.channels for scenario in scenarios({"channel": channel}, 200)]
    assert {
        (type(c).__name__, c.snr_spread_db, *map(vars(c).get, ("mean_paths", "clusters")))
        for c in drawn
    } == {
        ("GeometricChannels", 7, 5, None),
        ("ClusteredChannels", 7, 1, 1),
        ("ClusteredChannels", 7, 1, 9),
        ("RayleighChannels", 7, None, None),
    }
    assert 80 < sum(type(c).__name__ == "GeometricChannels" for c in drawn) < 120


def test_combinations_that_do_not_fit_are_cut_down_or_drawn_again():
    vary = {
        "system": {"antennas": [12, 16], "rf_chains": [5, 20], "rows": [1, 3]},
        "csi": {"reported_beams": [2, 14]},
        "beams": ["random", "subarray"],
        "combiner": ["one_stage", "two_stage"],
        "receiver": ["zf", "mmse"],
        "scoring": ["aqnm", "symbols"],
    }
    drawn = scenarios(vary, 100, ReportedCSI())
    systems = [scenario.source.system for scenario in drawn]
    assert {(s.antennas, s.rows) for s in systems} == {(12, 1), (12, 3), (16, 1)}
    assert {s.source.system.rf_chains for s in drawn if s.source.beams == "subarray"} == {4, 12, 16}
    assert {s.source.system.rf_chains for s in drawn if s.csi.reported_beams == 14} == {16}
    choices = {(s.source.system.combiner, s.source.system.receiver, s.scoring.name) for s in drawn}
    assert len(choices) == 8 and {name for *_, name in choices} == {"aqnm", "bussgang"}


@pytest.mark.parametrize(
    "vary, message",
    [
        ({"system": {"rows": [1, 5]}}, "system.rows"),
        ({"system": {"bist": [1]}}, "system.bits?"),
        ({"system": {"bits": 1}}, "must be a list"),
        ({"channel": {"kind": ["geometric", "rayleigh"]}}, "angles"),
        ({"channel": {"clustered": {"clusters": [2]}}}, "channel.clustered.clusters"),
        ({"channel": {"kind": ["geometric", "crowds"]}}, "vary.channel.kind"),
        ({"scoring": ["aqnm", "busgang"]}, "bussgang?"),
    ],
)
def test_a_value_that_can_never_be_drawn_is_refused(vary, message):
    with pytest.raises(InputError) as refusal:
        Mixture(Scenario(small_source(), AngleCSI()), vary)
    assert message in str(refusal.value)


def test_a_mixture_of_format_1_draws_what_it_drew_then():
    vary = {
        "system": {"antennas": [16, 32], "rf_chains": [4, 8, 24], "users": [3, 14], "bits": [1, 3]},
        "channel": {"mean_paths": [0, 3, 8]},
        "beams": ["random", "contiguous"],
        "csi": {"error_db": [-20, 0]},
    }
    mixture = Mixture(Scenario(small_source(), NoisyCSI()), vary, 0.5)
    drawn = []
    for scenario, weighted in (mixture.setting("train", step) for step in range(6)):
        source, system = scenario.source, scenario.source.system
        sizes = (system.antennas, system.rf_chains, system.users, system.scheduled, system.bits)
        channel = (source.channels.mean_paths, source.channels.snr_spread_db)
        drawn.append((*sizes, *channel, source.beams, scenario.csi.error_db, weighted))
    assert drawn == [
        (16, 8, 3, 3, 3, 3, 20, "contiguous", 0, True),
        (32, 24, 14, 4, 3, 0, 0, "contiguous", -20, False),
        (16, 4, 14, 4, 1, 3, 0, "random", -20, False),
        (16, 8, 14, 4, 1, 3, 30, "contiguous", -20, True),
        (32, 24, 3, 3, 3, 0, 0, "random", -20, True),
        (32, 4, 14, 4, 3, 0, 20, "random", -20, True),
    ]


def test_ranks_and_steps_never_share_a_drop():
    mixture = Mixture(Scenario(small_source()))
    seeds = [
        seed
        for rank in range(2)
        for batch in TrainingBatches(mixture, draw_batch, range(3), 4, rank, 2)
        for seed in batch.known.seeds.tolist()
    ]
    assert len(set(seeds)) == 24


@pytest.mark.parametrize("receiver", ["zf", "mmse"])
def test_the_reward_is_the_weighted_sum_rate(receiver):
    batch = draw_batch(Setting(Scenario(small_source(receiver=receiver)), True), [0], "train")
    h, weights = batch.channel[0].numpy(), batch.known.weights[0].numpy()
    expected = literal.sum_rate(h, [3, 9], 10**0.6, 0.03454, literal.RATES[receiver], weights)
    reward = weighted_sum_rate(batch, torch.tensor([[[3, 9, -1, -1]]]))
    assert reward.item() == pytest.approx(expected)


class Offering(mmlearn.AQNMScoring):
    def offered_fields(self, memory, system):
        return {"rank": torch.arange(system.users)}


@pytest.mark.parametrize(
    "parts",
    [
        {},
        {"csi": NoisyCSI(), "fairness": mmlearn.ProportionalFair(slots=1)},
        {"csi": mmlearn.SoundedCSI(period=3, delay=1), "air": [mmlearn.Blockage()]},
        {"transmit": mmlearn.OpenLoop()},
        {"scoring": Offering()},
    ],
)
def test_a_batch_knows_what_a_cell_would_tell_in_its_first_slot(parts):
    channels = mmlearn.GeometricChannels(speed_kmh=30, snr_spread_db=20)
    scenario = Scenario(small_source(channels, subcarriers=2, bandwidth_hz=1e8), **parts)
    batch = draw_batch(Setting(scenario, False), [3, 5], "train", ["beamspace"])
    cell = mmlearn.Cell(scenario, [3, 5], "train")
    told = cell.reset()
    assert batch.channel.equal(cell.truth.channel) and batch.known.seeds.equal(told.seeds)
    assert batch.known.held_fields == told.held_fields
    for name in told.held_fields:
        expected = told.get(name)
        torch.testing.assert_close(batch.known.get(name), expected, rtol=0, atol=0, equal_nan=True)


def test_a_batch_of_one_slot_builds_no_cell_and_no_scenario(monkeypatch):
    mixture = Mixture(Scenario(small_source()))
    monkeypatch.setattr(mmlearn.Cell, "__init__", lambda *_: pytest.fail("a cell"))
    monkeypatch.setattr(Scenario, "__init__", lambda *_, **__: pytest.fail("a scenario"))
    (batch,) = TrainingBatches(mixture, draw_batch, range(1), 4)
    assert batch.channel.equal(mixture.base.source.draw(range(4), "train").channel)
