"""The compiled pointer and shortlist, held to torch."""

import copy
import math

import numpy as np
import pytest
import torch

import mmlearn
from mmlearn import AngleCSI, NoisyCSI, Pointer, PointerSearch, ReportedCSI, varied_shortlist
from mmlearn.core.backend import kernels
from mmlearn.policy.formula import FormulaPolicy
from mmlearn.policy.networks.pointer import PointerNetwork
from tests.helpers import perturbed, random_weights, saved, small_source, sum_rates


def on_torch(scheduler):
    twin = copy.copy(scheduler)
    twin.backend = "torch"
    return twin


def random_case(seed):
    rng = np.random.default_rng(seed)
    users, chains = int(rng.choice([1, 5, 17, 96, 131])), int(rng.choice([1, 3, 11, 19]))
    source = small_source(
        precision="single",
        seed=seed,
        antennas=32,
        users=users,
        rf_chains=chains,
        scheduled=int(rng.integers(min(users, chains, 7))) + 1,
        snr_db=float(rng.uniform(-30, 60)),
        bits=[1, 3, math.inf][seed % 3],
        receiver=["zf", "zf", "mmse"][rng.integers(3)],
    )
    drops = source.draw(range(8))
    return drops.replace(weights=random_weights(drops).float() if seed % 2 else None), source.system


@pytest.mark.parametrize("seed", range(24))
def test_it_picks_what_torch_picks(seed, tmp_path):
    network = perturbed(PointerNetwork(width=[32, 7][seed % 5 == 0], attention=seed % 4 > 0))
    pointer = Pointer(saved(network, tmp_path / "p.ckpt") if seed < 16 else None)
    drops, system = random_case(seed)
    assert pointer.backend_for(drops, system) == "compiled"
    same = (pointer(drops, system) == on_torch(pointer)(drops, system)).all(1)
    # One drop may hold a tie within rounding.
    assert same.sum() >= 7


@pytest.mark.parametrize("receiver", ["zf", "mmse"])
def test_zero_and_duplicate_users_change_no_rate_between_the_back_ends(receiver):
    source = small_source(precision="single", users=110, receiver=receiver)
    drops, system = source.draw(range(6)), source.system
    channel = drops.channel
    channel[0], channel[1], channel[2, 2:], channel[3, ::3] = 0, channel[1, 0].clone(), 0, 0
    channel[4:, 1::2] = channel[4:, ::2]
    picks = [scheduler(drops, system) for scheduler in (Pointer(), on_torch(Pointer()))]
    torch.testing.assert_close(*(sum_rates(drops, users, system) for users in picks))
    assert (picks[0][0] == -1).all() and (picks[0][2, 2:] == -1).all()


@pytest.mark.parametrize("csi", [AngleCSI(), ReportedCSI(coefficient_bits=20), NoisyCSI()])
def test_hints_reach_the_kernel(csi, tmp_path):
    source = small_source(precision="single", users=120)
    drops = csi.observe(source.draw(range(20)))
    pointer = Pointer(saved(perturbed(PointerNetwork()), tmp_path / "p.ckpt", csi.name))
    same = pointer(drops, source.system) == on_torch(pointer)(drops, source.system)
    assert same.all(1).sum() >= 19


def test_samples_are_the_same_on_both_back_ends():
    source = small_source(precision="single", users=120, scheduled=7, snr_db=20)
    drops, search = source.draw(range(20)), PointerSearch(samples=6, temperature=4, polish=0)
    users = search(drops, source.system)
    assert (users == on_torch(search)(drops, source.system)).all(1).sum() >= 19
    assert not torch.equal(users, Pointer()(drops, source.system))


def test_a_change_to_the_weights_reaches_the_kernel():
    source = small_source(precision="single", scheduled=7)
    drops, pointer = source.draw(range(20)), Pointer()
    before = pointer(drops, source.system)
    pointer.network.load_state_dict(perturbed(PointerNetwork()).state_dict())
    after = pointer(drops, source.system)
    assert torch.equal(after, on_torch(pointer)(drops, source.system))
    assert not torch.equal(after, before)


@pytest.mark.parametrize("seed", range(3))
def test_the_shortlist_is_torchs(seed):
    source = small_source(precision="single", seed=seed, users=77, snr_db=45 * seed - 30)
    drops, system = source.draw(range(10)), source.system
    weights, members = random_weights(drops).float(), np.empty((10, 29), np.int64)
    model = (system.snr, system.distortion, 4)
    kernels("pointer_shortlist").shortlist(drops.channel, weights, *model, members)
    expected = varied_shortlist(drops.channel * system.snr**0.5, *model[1:], 29, weights)
    assert members.tolist() == expected.tolist()


@pytest.mark.parametrize("kind", [Pointer, PointerSearch])
def test_a_shorter_list_holds_on_both_back_ends(kind):
    source = mmlearn.DropSource()
    drops, system, short = source.draw(range(6)), source.system, kind(shortlist=32, revisions=0)
    listed = varied_shortlist(drops.channel * system.snr**0.5, system.distortion, 12, 32)
    users = short(drops, system)
    assert ((users[..., None] == listed[:, None]).any(-1) | (users < 0)).all()
    assert torch.equal(users, short.with_tuned_values({"backend": "torch"})(drops, system))
    assert not torch.equal(users, kind()(drops, system))


def test_the_usual_list_by_any_name_gives_the_same_row_and_bad_lists_are_refused():
    scenario = mmlearn.Scenario(mmlearn.DropSource(mmlearn.System(scheduled=16)))
    pointers = {str(size): Pointer(shortlist=size) for size in (None, 96, "pointer", 48)}
    rows = mmlearn.compare(pointers, scenario, drops=3).rows
    usual, *same, short = ((row["parameters"], row["mean_sum_rate"]) for row in rows)
    assert same == [usual, usual]
    assert short[0]["shortlist"] == 48
    with pytest.raises(mmlearn.InputError, match=r"scheduler\.shortlist"):
        Pointer(shortlist="few")
    with pytest.raises(mmlearn.InputError, match="lists fewer users"):
        Pointer(shortlist=4)(scenario.source.draw([0]), scenario.source.system)
    with pytest.warns(mmlearn.InputWarning, match=r"scheduler\.shortlist.*FormulaPolicy"):
        Pointer(shortlist=48).network = FormulaPolicy()
