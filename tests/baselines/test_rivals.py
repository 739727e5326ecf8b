"""The strong rivals, and the bound above them."""

import itertools

import numpy as np
import pytest
import torch

from baselines import (
    MBAS,
    BandSwap,
    Chordal,
    Exhaustive,
    Greedy,
    Joint,
    Search,
    SingleUserBound,
    Swap,
)
from mmlearn import (
    Drops,
    DropSource,
    InputError,
    NoisyCSI,
    ProportionalFair,
    Scenario,
    SymbolScoring,
    System,
    compare,
)
from mmlearn.cell.scoring import BussgangScoring
from mmlearn.scheduling.tuned import Tuned
from mmlearn.search.candidates import varied_shortlist
from tests import literal
from tests.helpers import gaussian, small_source, sum_rates


def sums(schedulers, scenario, drops):
    arrays = compare(schedulers, scenario, drops=drops, tuning_drops=8).arrays
    return {name: arrays[f"{name}.sum_rate"] for name in schedulers}


@pytest.mark.parametrize("precision", ["single", "double"])
def test_a_shortlist_is_greedy_on_the_pointers_users(precision):
    source = small_source(users=30, precision=precision)
    drops, system = source.draw(range(4)), source.system
    listed = varied_shortlist(drops.channel * system.snr**0.5, system.distortion, 4, 9).numpy()
    chosen = Greedy(shortlist=9)(drops, system).tolist()
    for h, members, users in zip(drops.channel.numpy(), listed, chosen, strict=True):
        within = literal.greedy(h[members].astype(complex), 4, system.snr, system.distortion)
        assert users == members[within].tolist()
    with pytest.raises(InputError, match="shortlist=3 is less than"):
        Swap(shortlist=3)(drops, system)


def band_rate(channel, users, rho, beta):
    """ZF over a band, with every ADC loaded by the mean power of all the subcarriers."""
    sets = [h[[k for k in own if k >= 0]].T for h, own in zip(channel, users, strict=True)]
    noise = 1 + beta * rho * np.mean([(abs(h) ** 2).sum(1) for h in sets], 0)
    gains = [abs(np.linalg.pinv(h)) ** 2 for h in sets]
    return sum(np.log2(1 + (1 - beta) * rho / (gain @ noise)).sum() for gain in gains)


def test_no_exchange_on_any_subcarrier_improves_much_on_band_swap():
    """The price is a tangent, so an exchange may gain a little more than it seems to."""
    source = small_source(users=9, scheduled=3, subcarriers=3, bits=2, precision="single")
    drops, system = source.draw(range(3)), source.system
    chosen = BandSwap(rounds=50)(drops, system).view(3, 3, 3).numpy()
    model = (system.snr, system.distortion)
    for channel, users in zip(drops.channel.view(3, 3, 9, 8).numpy(), chosen, strict=True):
        value = band_rate(channel, users, *model)
        for subcarrier, place, user in itertools.product(range(3), range(3), range(-1, 9)):
            if user < 0 or user not in users[subcarrier]:
                other = users.copy()
                other[subcarrier, place] = user
                assert band_rate(channel, other, *model) < value * (1 + 3e-3)
    with pytest.raises(InputError, match="whole drops"):
        BandSwap()(drops[:4], system)


def test_band_swap_is_far_above_greedy_at_16_subcarriers():
    rivals = {"greedy": Greedy(), "band_swap": BandSwap()}
    rates = sums(rivals, Scenario(DropSource(System(subcarriers=16))), 6)
    assert rates["band_swap"].mean() > 1.045 * rates["greedy"].mean()


@pytest.mark.parametrize("changes", [{}, {"subcarriers": 3}, {"receiver": "mmse", "bits": 1}])
def test_search_is_not_below_a_tuned_rival(changes):
    scenario = Scenario(small_source(users=30, snr_db=20, precision="single", **changes))
    rivals = {"greedy": Tuned(Greedy()), "swap": Tuned(Swap(allow_fewer=True)), "band": BandSwap()}
    rates = sums(rivals | {"search": Search(restarts=10)}, scenario, 24)
    assert all(rates["search"].mean() > rates[name].mean() for name in rivals)


def test_search_ranks_by_the_scoring_and_is_tuned_where_it_has_only_an_estimate():
    source = small_source(bits=1, snr_db=15, precision="single")
    searches = {"own": Search(restarts=4), "aqnm": Search(restarts=4, scoring="aqnm")}
    rates = sums(searches, Scenario(source, scoring=BussgangScoring()), 8)
    assert (rates["own"] > rates["aqnm"] - 1e-4).all()
    assert rates["own"].mean() > rates["aqnm"].mean()
    noisy = Scenario(source, csi=NoisyCSI(error_db=5))
    assert "backoff_db" in Search().adapted_to(noisy).tuning_grid(noisy.probe(), source.system)


def test_the_strict_bound_holds_under_zero_forcing_where_the_matched_filters_fail():
    system = System(antennas=8, rf_chains=8, users=2, scheduled=2, bits=1, snr_db=30)
    channel = gaussian(0, 20, 2, 8) * 0.2
    # Nulling the weak user keeps the other off the one chain that its own power has swamped.
    channel[:, 0, 0], channel[:, 1] = 5, np.eye(8)[0] * 0.1
    drops = Drops(channel=torch.from_numpy(channel))
    best = sum_rates(drops, Exhaustive()(drops, system), system)
    loose, strict = (
        bound.rates(drops, bound(drops, system), system).sum(1)
        for bound in (SingleUserBound(), SingleUserBound(strict=True))
    )
    assert (best > loose).any() and (best <= strict).all()


@pytest.mark.parametrize(
    "changes, csi",
    [
        ({"bits": 1, "snr_db": 30}, {}),
        ({"receiver": "mmse", "combiner": "two_stage"}, {}),
        ({"subcarriers": 8, "scheduled": 1}, {}),
        ({"snr_db": -10}, {"csi": NoisyCSI(error_db=10)}),
    ],
)
def test_the_bound_is_passed_on_no_drop(changes, csi):
    scenario = Scenario(small_source(precision="single", **changes), **csi)
    rivals = {"swap": BandSwap(), "mbas": MBAS(0), "chordal": Chordal(0.5)}
    rivals = {
        n: s for n, s in rivals.items() if not s.obstacle(scenario.probe(), scenario.source.system)
    }
    rates = sums(rivals | {"bound": SingleUserBound(strict=True)}, scenario, 12)
    assert all((rates[name] <= rates["bound"] * (1 + 1e-5)).all() for name in rivals)
    if csi:
        known = sums({"bound": SingleUserBound(strict=True)}, Scenario(scenario.source), 12)
        np.testing.assert_allclose(rates["bound"], known["bound"])


@pytest.mark.parametrize(
    "conditions, rival, reason",
    [
        ({"fairness": ProportionalFair(slots=2)}, Greedy(), "fairness"),
        ({"scoring": BussgangScoring()}, Greedy(), "scoring=bussgang"),
        ({"scoring": SymbolScoring(symbols=100)}, Greedy(), "scoring=symbols"),
        ({}, Joint(), "chooses its own"),
    ],
)
def test_the_bound_is_left_out_where_it_is_none(conditions, rival, reason):
    schedulers = {"rival": rival, "bound": SingleUserBound(strict=True)}
    result = compare(schedulers, Scenario(small_source(), **conditions), drops=2)
    assert reason in result.left_out["bound"]


def test_the_second_stage_changes_nothing_for_mbas_and_joint_allows_for_it():
    one, two = (small_source(combiner=name, bits=1) for name in ("one_stage", "two_stage"))
    assert torch.equal(*(MBAS(0)(s.draw(range(8)), s.system) for s in (one, two)))
    drops = two.draw(range(8))
    users, beams, _ = Joint().decide(drops, two.system)
    chosen = np.take_along_axis(drops.beamspace.numpy(), beams[:, None].numpy(), 2)
    on_chains = Drops(channel=torch.from_numpy(np.fft.fft(chosen, norm="ortho")))
    for place, user in itertools.product(range(4), range(14)):
        other = users.clone()
        other[:, place] = torch.where((users == user).any(1), users[:, place], user)
        assert (
            sum_rates(on_chains, other, two.system) < sum_rates(on_chains, users, two.system) + 1e-6
        ).all()
