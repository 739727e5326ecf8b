import numpy as np
import pytest
import torch

from baselines import Chordal, Greedy, Joint, Random, SingleUserBound, Swap
from examples.parts import MatchedFilter, PhaseError, Rician
from mmlearn import (
    CSI,
    AQNMScoring,
    Cell,
    Channels,
    Drops,
    Formula,
    InputError,
    Pointer,
    ProportionalFair,
    Scenario,
    Score,
    Scoring,
    Tuned,
    compare,
    read_results,
)
from mmlearn.cli import train
from mmlearn.phy import take_users, to_antennas
from mmlearn.phy.tensors import take_beams
from tests.helpers import ROOT, SMALL, SMALL_OVERRIDES, small_source


def known_by(observe):
    csi = type("Mine", (CSI,), {"observe": lambda self, drops: observe(drops)})()
    cell = Cell(Scenario(small_source(), csi), range(3))
    return cell.reset(), cell.truth


def in_place(drops):
    drops.channel.mul_(2)
    return drops


@pytest.mark.parametrize(
    "observe",
    [
        lambda drops: drops.replace(channel=2 * drops.channel),
        lambda drops: drops.replace(channel=2 * drops.channel).to("cpu"),
        lambda drops: Drops(channel=2 * drops.channel),
        in_place,
    ],
)
def test_beside_an_estimate_the_truth_is_withheld(observe):
    known, truth = known_by(observe)
    assert truth.channel.equal(small_source().draw(range(3)).channel)
    assert known.channel.equal(2 * truth.channel) and known.seeds.equal(truth.seeds)
    assert not any(name in known for name in ("beamspace", "angles", "directions", "path_shares"))


def test_an_estimate_on_all_beams_replaces_the_true_channel_too():
    known, truth = known_by(lambda drops: drops.replace(beamspace=2 * drops.beamspace))
    assert known.channel.equal(take_beams(2 * truth.beamspace, truth.beams))


def test_what_is_handed_over_on_purpose_or_hides_nothing_stays():
    known, truth = known_by(lambda d: d.replace(channel=2 * d.channel, beamspace=d.beamspace))
    assert known.beamspace.equal(truth.beamspace)
    known, _ = known_by(lambda drops: drops.replace(channel=None))
    assert "angles" in known and "beamspace" not in known
    known, truth = known_by(lambda drops: drops.replace(beamspace=None))
    assert "angles" in known and known.channel.equal(truth.channel)


def test_schedulers_that_would_see_the_truth_are_left_out_and_the_pointer_finds_its_weights():
    rivals = {"joint": Joint(), "chordal": Chordal(0.9), "pointer": Pointer(csi="own")}
    result = compare(rivals, Scenario(small_source(), PhaseError()), drops=2)
    assert list(result.left_out) == ["joint", "chordal"]
    assert result.rows[0]["parameters"]["shipped"] == "perfect"
    with pytest.raises(InputError, match="Did you mean noisy"):
        compare({"formula": Formula("nosy")}, Scenario(small_source()), drops=2)


def test_a_channel_model_keeps_its_geometry_over_the_slots_and_its_drops_in_any_batch():
    source = small_source(Rician(k_factor=1e12))
    first, later = (source.draw([4, 7], slot=slot).beamspace for slot in (0, 1))
    assert torch.allclose(to_antennas(first).abs(), torch.ones(1).double(), atol=1e-5)
    assert torch.allclose(first, later, atol=1e-4) and not first.equal(later)
    assert source.draw([7]).beamspace.equal(first[1:])
    scenario = Scenario(source, fairness=ProportionalFair(slots=3))
    assert compare({"g": Greedy()}, scenario, drops=2).arrays["g.users"].shape == (2, 3, 4)


@pytest.mark.parametrize(
    "values, found", [(np.ones((16, 14)), "16, 14"), (np.full((14, 16), np.nan), "NaN")]
)
def test_a_channel_models_bad_answer_is_named(values, found):
    bad = type("Bad", (Channels,), {"generate": lambda *arguments: values})()
    with pytest.raises(InputError, match=f"Bad.generate .* not .*{found}"):
        small_source(bad).draw([0])


def matched_filter_rate(channel):
    received = channel * SMALL.snr**0.5
    noise = (1 + SMALL.distortion * (abs(received) ** 2).sum(0)) / (1 - SMALL.distortion)
    total = 0
    for k, own in enumerate(received):
        heard = abs(received @ own.conj()) ** 2
        total += np.log2(1 + heard[k] / (heard.sum() - heard[k] + abs(own) ** 2 @ noise))
    return total


def test_on_request_greedy_and_swap_rank_by_the_users_scoring():
    scenario = Scenario(small_source(), scoring=MatchedFilter())
    rivals = {
        "greedy": Greedy(),
        "fair": Tuned(Greedy(scoring="comparison"), 0, limit=4, stop=False),
        "swap": Swap(scoring=MatchedFilter()),
    }
    result = compare(rivals, scenario, drops=6)
    (note,) = result.notes
    assert note.startswith("greedy: users are ranked by AQNM, not by scoring=MatchedFilter")
    for drop, channel in enumerate(scenario.source.draw(range(6)).channel.numpy()):
        users = []
        for _ in range(4):
            others = [k for k in range(14) if k not in users]
            users.append(max(others, key=lambda k: matched_filter_rate(channel[[*users, k]])))
        assert result.arrays["fair.users"][drop].tolist() == users
        assert result.arrays["fair.sum_rate"][drop] == pytest.approx(
            matched_filter_rate(channel[users])
        )
    plain, fair, swap = (row["mean_sum_rate"] for row in result.rows)
    assert plain < fair < swap and result.rows[1]["parameters"]["scoring"] == "MatchedFilter"


def test_a_subclass_of_aqnm_with_other_rates_is_not_taken_for_it():
    class Doubled(AQNMScoring):
        def score(self, channel, drops, system):
            return Score(2 * super().score(channel, drops, system).rates)

    rivals = {"greedy": Greedy(), "bound": SingleUserBound()}
    assert "bound" in compare(rivals, Scenario(small_source(), scoring=Doubled()), drops=2).left_out


def test_nan_from_a_users_scoring_is_laid_at_its_door():
    class Share(Scoring):
        def score(self, channel, drops, system):
            return Score(channel.abs().amax(-1) / channel.abs().sum(-1))

    scenario = Scenario(small_source(), scoring=Share())
    with pytest.raises(InputError, match=r"Share\.score returned NaN.*0 by 0"):
        compare({"three": Tuned(Random(), 0, limit=3)}, scenario, drops=2)


@pytest.mark.slow
def test_own_parts_are_yaml_choices_in_both_commands(evaluate, tmp_path):
    own = ["--config-dir", str(ROOT / "examples/conf")]
    own += ["channel=rician", "csi=phase_error", "scoring=matched_filter"]
    steps = ["trainer.max_steps=2", "trainer.validation_drops=4", "references=[greedy]"]
    train.main([*own, *SMALL_OVERRIDES, *steps, f"output_dir={tmp_path / 'net'}"])
    checkpoint = f"scheduler.checkpoint={tmp_path / 'net/checkpoints/best.ckpt'}"
    evaluate(*own, "scheduler.names=[greedy,formula,pointer]", checkpoint)
    rows, users = read_results(tmp_path / "run")["results"], np.load(tmp_path / "run/drops.npz")
    channel = small_source(Rician()).draw(range(6)).channel
    chosen = take_users(channel, torch.from_numpy(users["greedy.users"])).numpy()
    expected = np.mean([matched_filter_rate(drop) for drop in chosen])
    assert len(rows) == 3 and rows[0]["mean_sum_rate"] == pytest.approx(expected, rel=1e-4)
