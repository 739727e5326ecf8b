"""The link that needs no margin, and what a run says of its link and its priorities."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import mmlearn
from baselines import Greedy, Index, RoundRobin, TunedFairness
from examples.parts import PhaseError
from mmlearn import Blocks, InputError, MCSLink, Prioritised, RobustLink, Scenario, compare
from mmlearn.phy.mcs import failure_probability, thresholds
from tests.helpers import small_source, weights_given

MOVING = small_source(mmlearn.GeometricChannels(speed_kmh=10), "follow", precision="single")


@pytest.mark.parametrize("target, queued", [(None, False), (None, True), (0.02, False)])
def test_it_takes_the_mcs_with_the_most_expected_useful_data(target, queued):
    rng, shape = np.random.default_rng(0), (200, 1, 1)
    rates = torch.from_numpy(
        rng.uniform(1, 6, (*shape, 1)) + rng.normal(0, 0.4, (*shape, 16))
    ).abs()
    memory, zeros = {"margin_db": torch.zeros(200, 1)}, torch.zeros(shape)
    blocks = Blocks(zeros.long(), zeros + 20, zeros, zeros + 1, zeros + 9, {}, memory)
    blocks.possible_rates = rates
    blocks.fillable_rates = torch.from_numpy(rng.uniform(0, 5, shape)) if queued else None
    RobustLink(target=target).send(blocks)

    efficiencies = thresholds(2, 0.1)[0]
    failure = failure_probability((2**rates - 1)[..., None], efficiencies).mean(-2)
    useful = efficiencies.minimum(blocks.fillable_rates[..., None]) if queued else efficiencies
    worth = useful * (1 - failure)
    taken = memory["sent_mcs"][..., None]
    if target:
        assert (failure.gather(-1, taken)[taken > 0] < 1.3 * target).all()
        worth = worth * (failure < target / 1.3)
    assert ((useful * (1 - failure)).gather(-1, taken)[..., 0] >= 0.99 * worth.amax(-1)).all()


@pytest.mark.parametrize(
    "csi",
    [
        mmlearn.NoisyCSI(error_db=-3),
        mmlearn.NoisyCSI(error_db=-3, denoise=True),
        mmlearn.SoundedCSI(period=20),
    ],
    ids=str,
)
def test_with_any_csi_that_states_its_error_it_beats_no_margin(csi):
    scenario = Scenario(MOVING, csi, slots=30)
    robust, trusting = (
        compare({"a": Prioritised(Greedy())}, replace(scenario, link=link), drops=6).rows[0]
        for link in (RobustLink(), MCSLink(step_db=0))
    )
    assert robust["mean_goodput"] > 1.03 * trusting["mean_goodput"]


@pytest.mark.parametrize("csi", [mmlearn.ReportedCSI(), PhaseError()])
def test_a_csi_that_states_no_error_is_refused(csi):
    with pytest.raises(InputError, match="states its error"):
        Scenario(MOVING, csi, link=RobustLink())


def test_under_pilots_the_index_has_no_forecast_and_no_margins_of_its_own():
    scenario = Scenario(MOVING, mmlearn.PilotCSI(period=8), link=MCSLink(step_db=0.3), slots=12)
    plain = {"distrust": 0, "backoff_db": 0, "wariness": 0, "realism": 0}
    rivals = {"index": Index(**plain), "greedy": Greedy()}
    result = compare(rivals, replace(scenario, slots=5), drops=2, tuning_drops=1)
    assert result.rows[0]["parameters"] == plain
    assert (result.arrays["index.goodput"] == result.arrays["greedy.goodput"]).all()


def test_tuned_fairness_weights_by_its_own_window():
    cell, fair = mmlearn.Cell(Scenario(MOVING, slots=9)), TunedFairness(window=4, backoff_db=0)
    known, average = cell.reset(), 0
    for slot in range(1, 9):
        known, outcome = cell.step(fair.decide(known, cell.system))
        average += (outcome.delivered - average) / min(slot, 4)
    assert fair(known, cell.system).equal(Greedy()(known.replace(weights=1 / average), cell.system))
    assert weights_given(TunedFairness, known, cell.system).max() == 1


def test_the_outer_loop_has_settled_when_the_counting_begins():
    source = small_source(users=4, rf_chains=16, precision="single")

    def errors(**length):
        scenario = Scenario(source, mmlearn.NoisyCSI(), link=MCSLink(step_db=0.3), **length)
        return compare({"a": RoundRobin()}, scenario, drops=32).rows[0]["mean_block_error_rate"]

    assert errors(slots=10) == pytest.approx(0.1, abs=0.025)
    assert errors(slots=10, settling_slots=0) > 0.2


def test_a_link_with_no_state_asks_for_no_warm_up():
    links = mmlearn.ShannonLink(), MCSLink(step_db=0), RobustLink()
    assert [Scenario(MOVING, link=link).played_slots for link in links] == [1, 1, 1]
    assert Scenario(MOVING, link=RobustLink(step_db=1)).played_slots > 1


def test_a_missed_target_is_noted_with_its_cause():
    def notes(scheduler, **link):
        cold = {"slots": 30, "settling_slots": 0}
        scenario = Scenario(MOVING, mmlearn.SoundedCSI(), link=MCSLink(**link), **cold)
        return " ".join(compare({"a": scheduler}, scenario, drops=4, tuning_drops=1).notes)

    fair = Prioritised(Greedy())
    assert "a missed link.target=0.001" in notes(fair, target=0.001)
    assert "outer loop is off" in notes(fair, step_db=0)
    assert "its own margins" in notes(Index(margin_db=-5), step_db=0.3)
    assert "missed" not in notes(fair, target=0.9, step_db=1)


def test_a_priority_in_one_slot_and_the_changed_spread_are_noted(evaluate):
    (note,) = compare(
        {"a": Prioritised(Greedy())}, Scenario(MOVING, settling_slots=0), drops=1
    ).notes
    assert "a priority changes nothing" in note
    fair = ["fairness=proportional", "fairness.slots=2", "settling_slots=0", "scheduler=random"]
    assert "snr_spread_db=20" in evaluate(*fair)["notes"][0]
    assert not evaluate(*fair, "channel.snr_spread_db=20", folder="typed")["notes"]
