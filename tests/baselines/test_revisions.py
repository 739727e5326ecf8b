"""Revisions, and the rates of one subcarrier beside the others."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import mmlearn
from baselines import CSS, BandSwap, Greedy, Random, Search, Swap
from mmlearn import CandidateRates, InputError, Pointer, PointerNetwork, Revised, Scenario, Tuned
from mmlearn.phy import take_users, user_rates
from mmlearn.scheduling.revising import revised
from mmlearn.scheduling.scored import scored_rates
from mmlearn.search import subcarriers
from mmlearn.search.revisions import guessed_exchanges, revise
from tests import literal
from tests.helpers import gaussian, saved, small_source, sum_rates, unpadded
from tests.kernels.test_against_torch import odd_setting, rates_on

RECEIVERS = {"zf": literal.zf_rates, "mmse": literal.mmse_rates}
CROWD = mmlearn.ClusteredChannels(clusters=2, cluster_spread_deg=3)


def band_rates(channel, users, system):
    """[drops]: the true sum over the band."""
    sets = take_users(channel, users).unflatten(0, (-1, system.subcarriers))
    return user_rates(sets, system.snr, system.distortion, system.receiver, True).sum((1, 2))


@pytest.mark.parametrize("backend", ["torch", "compiled"])
@pytest.mark.parametrize("receiver", RECEIVERS)
def test_a_background_gives_the_true_rates_and_a_price_is_taken_off(backend, receiver):
    channel = torch.from_numpy(gaussian(0, 3, 7, 5)).cfloat()
    users, snr, beta = torch.tensor([[0, 2], [1, 3], [4, 6]]), 8.0, 0.3
    true = user_rates(take_users(channel, users), snr, beta, receiver, wideband=True).sum(1)
    loads = snr * beta / 3 * take_users(channel, users).abs().square().sum(1)
    price = torch.arange(15.0).view(3, 5) / 20
    rates = CandidateRates(channel, snr, beta, receiver, backend=backend)
    rates = rates.in_a_band(loads.sum(0) - loads, price, 3)
    expected = true - (price * loads).sum(1)
    torch.testing.assert_close(rates.of(users), expected, rtol=1e-4, atol=1e-4)
    added = rates.with_each_added(users[:, :1]).gather(1, users[:, 1:])[:, 0]
    torch.testing.assert_close(added, expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("receiver", RECEIVERS)
def test_the_price_is_the_slope_of_the_rate_in_the_load(receiver):
    channel, users = torch.from_numpy(gaussian(1, 2, 6, 5)), torch.tensor([[0, 3, 4], [1, 2, -1]])
    weights = torch.linspace(0.5, 2, 12).view(2, 6)
    background = torch.rand(2, 5, generator=torch.Generator().manual_seed(0)).double()
    rates = CandidateRates(channel, 5.0, 0.2, receiver, weights)
    rates = rates.in_a_band(background.requires_grad_(), 0 * background, 4)
    (slope,) = torch.autograd.grad(rates.of(users).sum(), background)
    torch.testing.assert_close(subcarriers._load_and_price(rates, users)[1], -slope)


def test_a_band_of_the_wrong_shape_is_refused():
    rates = CandidateRates(torch.ones(2, 4, 3, dtype=torch.complex64), 1.0, 0.1)
    with pytest.raises(InputError, match=r"price must be real \[2, 3\]"):
        rates.in_a_band(torch.zeros(2, 3), torch.zeros(3), 2)


@pytest.mark.parametrize("receiver", RECEIVERS)
def test_with_exact_adcs_the_guess_is_the_exact_rate_of_every_exchange(receiver):
    channel, users = gaussian(2, 1, 7, 5), [4, 1, 5]
    rates = CandidateRates(torch.from_numpy(channel), 3.0, 0.0, receiver)
    guessed = guessed_exchanges(rates, torch.tensor([[*users, -1]]))[0]
    for place in range(4):
        for newcomer in (0, 2, 3, 6, 7):
            chosen = [*users[:place], *users[place + 1 :], *[newcomer][: newcomer < 7]]
            exact = literal.sum_rate(channel[0], chosen, 3.0, 0, RECEIVERS[receiver])
            assert guessed[place, newcomer] == pytest.approx(exact, rel=1e-6)


@pytest.mark.parametrize("seed", range(24))
def test_revisions_never_lose_and_keep_a_schedule_valid_on_both_back_ends(seed):
    system, drops, _ = odd_setting(seed)
    start = Random()(drops, system)
    start[0, 0] = -1
    exact = rates_on("torch", drops, system, torch.complex128)
    for backend in ("compiled", "torch"):
        users = revise(rates_on(backend, drops, system), start, 100)
        assert (exact.of(users) >= exact.of(start) * (1 - 2e-3) - 1e-6).all()
        assert all(len(set(unpadded(row))) == len(unpadded(row)) for row in users)
        assert ((users < 0).int().diff(dim=1) >= 0).all()


@pytest.mark.parametrize("receiver", RECEIVERS)
@pytest.mark.parametrize("in_a_band", [False, True])
def test_the_kernel_revises_as_torch_does(receiver, in_a_band):
    source = small_source(CROWD, precision="single", users=60, scheduled=5, receiver=receiver)
    drops, system = source.draw(range(12)), replace(source.system, bits=2, snr_db=15)
    drops = drops.replace(weights=0.5 + drops.uniform(60))
    both = [rates_on(backend, drops, system) for backend in ("compiled", "torch")]
    if in_a_band:
        both = [each.in_a_band(drops.uniform(8), drops.uniform(8) / 9, 3) for each in both]
    start = Random()(drops, system)
    start[::2, 3:] = -1
    for budget in (1, 3, 100):
        by_kernel, by_torch = (revise(each, start, budget) for each in both)
        assert (by_kernel == by_torch).all(1).sum() >= 11
        newcomers = ~(by_kernel[..., None] == start[:, None]).any(-1) & (by_kernel >= 0)
        assert 0 < newcomers.sum(1).max() <= budget


@pytest.mark.parametrize("receiver", RECEIVERS)
@pytest.mark.parametrize("bits, chains", [(1, 8), (1, 35), (3, 17)])
def test_the_kernel_judges_by_the_real_quantiser_as_torch_does(receiver, bits, chains):
    sizes = {"antennas": 64, "users": 30, "scheduled": 5, "snr_db": 15, "rf_chains": chains}
    source = small_source(precision="single", receiver=receiver, bits=bits, **sizes)
    drops, system = source.draw(range(16)), source.system
    drops = drops.replace(weights=0.5 + drops.uniform(30))
    start, found = Random()(drops, system), []
    for rates in (rates_on(backend, drops, system) for backend in ("compiled", "torch")):
        judge = scored_rates(mmlearn.BussgangScoring(), rates, drops, system)
        found.append(revise(rates, start, 100, judge=judge))
    assert (found[0] == found[1]).all(1).sum() >= 15
    assert not found[0].equal(revise(rates, start, 100))


def test_a_barred_user_is_never_picked():
    source = small_source(precision="single")
    drops, system = source.draw(range(8)), source.system
    best = Swap()(drops, system)
    for backend in ("compiled", "torch"):
        found = revise(rates_on(backend, drops, system), torch.full_like(best, -1), 50, best)
        assert (found >= 0).all() and not (found[..., None] == best[:, None]).any()


@pytest.mark.slow
def test_in_a_crowd_revisions_take_the_pointer_from_behind_tuned_swap_to_level():
    channels = mmlearn.ClusteredChannels(clusters=1, cluster_spread_deg=2)
    scenario = Scenario(mmlearn.DropSource(mmlearn.System(), channels, seed=5))
    rivals = {"swap": Tuned(Swap(allow_fewer=True)), "none": Pointer(revisions=0), "all": Pointer()}
    rows = mmlearn.compare(rivals, scenario, drops=100, tuning_drops=16).rows
    swap, unrevised, settled = (row["mean_sum_rate"] for row in rows)
    assert unrevised < 0.995 * swap and settled > 0.997 * swap


def test_through_the_real_quantiser_the_scoring_judges():
    source = small_source(precision="single", users=30, bits=1, snr_db=15)
    real = Scenario(source, scoring=mmlearn.BussgangScoring())
    rivals = {"start": Pointer(revisions=0), "judged": Pointer(), "css": Revised(CSS(0.5, 3))}
    rivals["by_aqnm"] = Pointer("bussgang", scoring="aqnm")
    rates = {k: mmlearn.compare(rivals, real, drops=60).arrays[f"{k}.sum_rate"] for k in rivals}
    assert (rates["judged"] >= rates["start"] - 1e-4).all()
    assert min(rates["judged"].mean(), rates["css"].mean()) > 1.005 * rates["by_aqnm"].mean()


def test_a_network_of_yours_is_revised_only_if_asked(tmp_path):
    class Weakest(mmlearn.Policy):
        def encode(self, inputs):
            return -inputs.received.abs().sum(-1)

        def score(self, encoded, step):
            return encoded[:, None].expand(step.available.shape)

    source = small_source()
    drops, system = source.draw(range(10)), source.system
    weakest = drops.channel.abs().sum(-1).topk(4, largest=False).indices
    assert Pointer(network=Weakest())(drops, system).equal(weakest)
    mended = sum_rates(drops, Pointer(network=Weakest(), revisions=50)(drops, system), system)
    assert mended.mean() > 0.98 * sum_rates(drops, Search()(drops, system), system).mean()
    mine = Pointer(saved(Pointer().network, tmp_path / "mine.ckpt"))
    assert "no revisions" in mine.remarks_for_row(Scenario(source))[0]
    assert mine.revisions_in(system) == 0 < Pointer("perfect").revisions_in(system)


def test_on_an_estimate_a_comparison_tunes_whether_to_revise():
    noisy = Scenario(small_source(), mmlearn.NoisyCSI(error_db=0))
    exact = replace(noisy, csi=mmlearn.PerfectCSI())
    tuned, untuned = (
        mmlearn.compare({"a": Pointer(csi=each.csi.name)}, each, drops=2, tuning_drops=8).rows[0]
        for each in (noisy, exact)
    )
    assert "revisions" in tuned["parameters"] and "revisions" not in untuned["parameters"]
    assert Pointer(csi="noisy").revisions_in(noisy.source.system) == 0


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: Pointer(revisions=-1), "scheduler.revisions"),
        (lambda: Revised(Greedy(), 1.5), "scheduler.revisions"),
        (lambda: Pointer("perfect", network=PointerNetwork()), "not both"),
    ],
)
def test_wrong_settings_are_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()


@pytest.mark.parametrize("receiver", RECEIVERS)
def test_over_a_band_all_but_plain_greedy_count_the_other_subcarriers(receiver):
    sizes = {"users": 40, "subcarriers": 6, "bits": 1, "receiver": receiver}
    source = small_source(precision="single", **sizes)
    drops, system = source.draw(range(6)), source.system
    plain = Greedy()(drops, system)
    assert plain.equal(Greedy()(drops, replace(system, subcarriers=1)))
    aware = [Tuned(Greedy(), 0, stop=False), Swap(), BandSwap(), Revised(Greedy())]
    aware += [Pointer(), Pointer(revisions=0), mmlearn.PointerSearch()]
    for scheduler in aware:
        users = scheduler(drops, system)
        gain = band_rates(drops.channel, users, system) / band_rates(drops.channel, plain, system)
        assert gain.mean() > 1.015, scheduler
        assert users[6:12].equal(scheduler(drops[6:12], system))
    with pytest.raises(InputError, match="whole drops"):
        Pointer()(drops[:4], system)


def test_where_beams_follow_the_band_is_not_counted_since_that_would_lose():
    system = mmlearn.System(antennas=64, rf_chains=16, users=64, scheduled=8, subcarriers=4)
    scenario = Scenario(mmlearn.DropSource(system, beams="follow"))
    rivals = [Greedy(), Tuned(Greedy(), 0, limit=8, stop=False), Swap(), BandSwap(), Pointer()]
    rivals += [Revised(Greedy()), Search(restarts=0)]
    plain, *others = mmlearn.compare(dict(enumerate(rivals)), scenario, drops=16).rows
    assert all(row["mean_sum_rate"] > 0.97 * plain["mean_sum_rate"] for row in others)


def test_over_a_band_the_pointers_kernel_picks_as_torch_does():
    source = small_source(precision="single", users=110, subcarriers=3, bits=2)
    drops, system = source.draw(range(6)), source.system
    drops = drops.replace(weights=(2 + 3 * drops.uniform(110)[::3]).repeat_interleave(3, 0))
    on_torch = Pointer(revisions=0).with_tuned_values({"backend": "torch"})
    assert (Pointer(revisions=0)(drops, system) == on_torch(drops, system)).all(1).sum() >= 17


@pytest.mark.parametrize("backend", ["torch", "compiled"])
def test_untrained_and_with_no_look_ahead_the_network_is_greedy(backend):
    source = small_source(precision="single", users=40, snr_db=0)
    drops, system = source.draw(range(30)), source.system

    def picks(**switches):
        pointer = Pointer(network=PointerNetwork(**switches))
        return pointer.with_tuned_values({"backend": backend})(drops, system)

    assert picks(look_ahead=False).equal(Greedy()(drops, system))
    assert not picks().equal(picks(look_ahead=False))


def test_a_run_of_no_steps_saves_the_untrained_weights(tmp_path):
    quiet = {"references": {}, "progress": False, "validation_drops": 4}
    for _ in range(2):
        pointer = mmlearn.train(
            PointerNetwork, Scenario(small_source()), max_steps=0, output_dir=tmp_path, **quiet
        )
    for name, weights in PointerNetwork().state_dict().items():
        assert np.allclose(pointer.network.state_dict()[name], weights)


def test_an_export_says_that_it_leaves_the_revisions_out(monkeypatch):
    monkeypatch.setattr(torch.export, "export", lambda *given, **named: None)
    with pytest.warns(mmlearn.InputWarning, match="leaves the revisions out"):
        mmlearn.export_pointer(Pointer(), small_source().system)


def test_after_a_poor_start_it_starts_again_from_an_empty_set():
    source = small_source(CROWD, precision="single", users=60, scheduled=6, snr_db=20)
    drops, system = source.draw(range(40)), source.system
    rates, start = rates_on("compiled", drops, system), Random()(drops, system)
    once, afresh = (rates.of(revise(rates, each, 96)) for each in (start, 0 * start - 1))
    torch.testing.assert_close(rates.of(revised(rates, start, 96)), once.maximum(afresh))
    assert (afresh > once + 0.01).any() and revised(rates, start, 5).equal(revise(rates, start, 5))


def test_weights_that_were_trained_for_the_sum_rate_are_revised_as_the_shipped_ones_are(tmp_path):
    scenario = Scenario(small_source())
    quiet = {"references": {}, "progress": False, "validation_drops": 4, "max_steps": 0}
    rewards = {"usual": {}, "own": {"reward": lambda batch, users: batch.rates(users).amin(-1)}}
    usual, own = (
        mmlearn.train(PointerNetwork, scenario, output_dir=tmp_path / name, **quiet, **reward)
        for name, reward in rewards.items()
    )
    system = scenario.source.system
    assert own.revisions_in(system) == 0 < usual.revisions_in(system)
