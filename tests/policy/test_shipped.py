"""The shipped weights, on drops of a seed that nothing was trained or chosen on.

They make no revisions here. Each test also runs an untrained network with no look-ahead, which must
miss the mark that the weights reach.
"""

import pytest
import torch

import mmlearn
from baselines import Greedy, Search
from mmlearn import Formula, Pointer, PointerSearch, Scenario, System, Tuned, compare
from mmlearn.policy.networks.pointer import PointerNetwork
from mmlearn.policy.shipped import SHIPPED, shipped_checkpoint
from tests.helpers import saved, small_source, sum_rates


def scenario(channels=None, csi=None, real=False, **changes):
    source = mmlearn.DropSource(System(**changes), channels or mmlearn.GeometricChannels(), seed=5)
    scoring = mmlearn.BussgangScoring() if real else mmlearn.AQNMScoring()
    return Scenario(source, csi or mmlearn.PerfectCSI(), scoring=scoring)


@pytest.fixture
def shares(tmp_path):
    """The rates of an untrained network and of the shipped one, over a rival's."""

    def run(where, drops, rival=None):
        csi = where.csi.name
        untrained = Pointer(saved(PointerNetwork(look_ahead=False), tmp_path / "new.ckpt", csi))
        shipped = Pointer(csi=csi, revisions=0)
        schedulers = dict(enumerate([untrained, shipped, rival or Tuned(Greedy())]))
        rows = compare(schedulers, where, drops=drops, tuning_drops=32).rows
        return [row["mean_sum_rate"] / rows[2]["mean_sum_rate"] for row in rows[:2]]

    return run


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes, floor",
    [
        ({}, 1.002),
        ({"snr_db": 20}, 1.0035),
        ({"bits": 1}, 1.008),
        ({"real": True}, 1.001),
        ({"real": True, "bits": 1, "combiner": "two_stage"}, 1.01),
        ({"receiver": "mmse"}, 1.001),
        ({"receiver": "mmse", "real": True}, 1.001),
    ],
)
def test_the_floors_against_tuned_greedy(changes, floor, shares):
    untrained, shipped = shares(scenario(**changes), 200)
    assert untrained < floor < shipped


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes, drops",
    [
        ({"users": 2000}, 48),
        ({"rf_chains": 16}, 200),
        ({"rf_chains": 128}, 64),
        ({"channels": mmlearn.ClusteredChannels(), "rows": 4, "polarisations": 2}, 200),
    ],
)
def test_what_training_never_saw(changes, drops, shares):
    untrained, shipped = shares(scenario(**changes), drops)
    assert untrained < 1.0005 < shipped


@pytest.mark.slow
@pytest.mark.parametrize(
    "csi, snr_db, floor",
    [
        (mmlearn.AngleCSI(), 20, 1.0),
        (mmlearn.ReportedCSI(), 6, 1.002),
        (mmlearn.NoisyCSI(error_db=-5), 6, 1.002),
    ],
)
def test_with_partial_knowledge_it_beats_the_tuned_formula(csi, snr_db, floor, shares):
    rival = Tuned(Formula(csi.name, varied=True), limit=12)
    untrained, shipped = shares(scenario(csi=csi, snr_db=snr_db), 300, rival)
    assert untrained < floor < shipped


def test_denoising_for_itself_is_being_handed_the_denoised_estimate():
    source = small_source(combiner="two_stage")
    truth = source.draw(range(20))
    raw, clean = (mmlearn.NoisyCSI(error_db=0, denoise=d).observe(truth) for d in (False, True))
    users = Pointer(csi="noisy", denoise=True)(raw, source.system)
    assert torch.equal(users, Pointer(csi="noisy")(clean, source.system))
    assert not torch.equal(users, Pointer(csi="noisy")(raw, source.system))


@pytest.mark.slow
def test_training_adds_to_the_look_ahead_and_the_search_nears_the_slow_one():
    schedulers = {"untrained": Pointer(network=PointerNetwork()), "trained": Pointer(revisions=0)}
    schedulers |= {"search": PointerSearch(), "slow": Search(restarts=20)}
    rows = compare(schedulers, scenario(snr_db=20), drops=48).rows
    untrained, trained, search, slow = (row["mean_sum_rate"] for row in rows)
    assert 1.002 * untrained < trained < search and search > 0.998 * slow


def test_search_never_loses_to_one_decoding_and_polish_never_to_none():
    source = small_source(snr_db=20)
    drops, system = source.draw(range(50)), source.system
    once = Pointer(revisions=0)
    assert torch.equal(PointerSearch(samples=1, polish=0)(drops, system), once(drops, system))
    ladder = (once, PointerSearch(polish=0), PointerSearch(polish=2))
    steps = torch.stack([sum_rates(drops, s(drops, system), system) for s in ladder]).diff(dim=0)
    assert (steps > -1e-9).all() and (steps.mean(1) > 0).all()


@pytest.mark.parametrize("name", SHIPPED[: SHIPPED.index("cell")])
def test_weights_are_chosen_for_what_they_were_trained_on(name):
    config = torch.load(shipped_checkpoint(name), weights_only=True)["training"]["config"]
    csi = {"aoa": mmlearn.AngleCSI(), "cqi": mmlearn.ReportedCSI(), "noisy": mmlearn.NoisyCSI()}
    real = config["scoring"]["name"] == "bussgang"
    where = scenario(csi=csi.get(config["csi"]["name"]), real=real, receiver=config["receiver"])
    (row,) = compare({"pointer": Pointer(csi=where.csi.name)}, where, drops=2).rows
    assert row["parameters"]["shipped"] == name
