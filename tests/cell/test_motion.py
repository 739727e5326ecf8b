"""Moving users, stale knowledge and beams that follow, against closed forms."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.special import j0

from baselines import CSS, Chordal, Greedy, Joint, RoundRobin, SingleUserBound
from mmlearn import (
    AngleCSI,
    Cell,
    ClusteredChannels,
    DropSource,
    GeometricChannels,
    InputError,
    MCSLink,
    NoisyCSI,
    Pointer,
    ProportionalFair,
    RayleighChannels,
    Scenario,
    SoundedCSI,
    System,
    Tuned,
    compare,
)
from mmlearn.channels.motion import Tones
from tests import literal
from tests.helpers import SMALL, small_source

# In cycles a slot, at 30 km/h, 28 GHz and 125 microseconds.
DOPPLER = 30 / 3.6 * 28e9 / 299_792_458 * 125e-6
KINDS = [GeometricChannels, RayleighChannels, ClusteredChannels]


@pytest.mark.parametrize("kind", KINDS[:2])
@pytest.mark.parametrize("changes", [{}, {"subcarriers": 3, "rows": 2, "polarisations": 2}])
def test_fading_has_unit_power_and_the_autocorrelation_of_jakes(kind, changes):
    source = small_source(kind(speed_kmh=30), rf_chains=16, users=100, **changes)
    lags = [0, 1, 2, 4, 6]
    first, *later = (d.channel for d in source.draw_slots(range(20), "test", np.add(lags, 10**6)))
    found = [(first.conj() * channel).mean().real for channel in (first, *later)]
    assert found == pytest.approx(j0(2 * np.pi * DOPPLER * np.array(lags)), abs=0.04)


def test_a_line_of_sight_keeps_its_size_and_turns_within_the_doppler_shift():
    source = small_source(ClusteredChannels(speed_kmh=30, k_factor_db=100), rf_chains=16)
    first, second, far = source.draw_slots(range(8), "test", [0, 1, 999])
    assert torch.allclose(first.channel.abs(), far.channel.abs(), atol=1e-3)
    assert torch.allclose(first.channel.abs().square().mean(-1), first.mean_power, rtol=1e-3)
    turns = (first.channel.conj() * second.channel).sum(-1).angle() / (2 * np.pi * DOPPLER)
    assert turns.abs().max() < 1.001 and turns.min() < -0.9 and turns.max() > 0.9


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("beams", ["random", "follow", "strongest"])
def test_a_moving_drop_is_the_same_alone_for_some_users_and_on_all_beams(kind, beams):
    source = small_source(kind(speed_kmh=[3, 30]), beams, combiner="two_stage")
    users = torch.tensor([[3, -1, 9]])
    some, alone = source.draw([5], slot=7).of_users("channel", users), source.draw([5], slot=7)
    assert torch.allclose(source.draw([2, 5], slot=7).channel[1], alone.channel[0])
    assert torch.allclose(some[0, ::2], alone.channel[0, [3, 9]]) and not some[0, 1].any()
    on_beams = alone.beamspace[..., alone.chosen_beams[0]]
    chains = on_beams if beams == "follow" else torch.fft.fft(on_beams, norm="ortho")
    assert torch.allclose(alone.channel, chains)
    assert alone.doppler.unique().tolist() == pytest.approx([DOPPLER / 10, DOPPLER])


@pytest.mark.parametrize("kind", KINDS)
def test_the_kernel_of_a_moving_channel_is_torch(kind):
    sizes = {"subcarriers": 2, "polarisations": 2}
    sources = (small_source(kind(speed_kmh=30), precision=p, **sizes) for p in ("single", "double"))
    single, double = (source.draw(range(3), slot=54_321) for source in sources)
    users = torch.tensor([[13, -1, 0]]).expand(6, -1)
    for found, expected in (
        (single.of_users("channel", users), double.of_users("channel", users)),
        (single.channel, double.channel),
    ):
        assert torch.allclose(found.to(expected), expected, atol=1e-4)


def stale_rayleigh(delay):
    """8 users on one antenna, all sounded in every slot: their true and their known gains."""
    system = System(antennas=1, rf_chains=1, users=8, scheduled=1)
    source = DropSource(system, RayleighChannels(speed_kmh=30))
    cell = Cell(Scenario(source, SoundedCSI(period=1, delay=delay)), range(2500))
    known = cell.reset().channel[..., 0].abs().square()
    return cell.truth.channel[..., 0].abs().square(), known, j0(2 * np.pi * DOPPLER * delay) ** 2


@pytest.mark.parametrize("delay", [1, 2])
def test_stale_knowledge_gives_the_known_answers(delay):
    true, known, c2 = stale_rayleigh(delay)
    best = true.gather(1, known.argmax(1, keepdim=True)).mean()
    assert best == pytest.approx(1 + c2 * (sum(1 / k for k in range(1, 9)) - 1), rel=0.035)
    below = (1 - 0.5 / np.sqrt(1.5**2 - 2 * c2)) / 2
    assert (true < known / 2).double().mean() == pytest.approx(below, abs=0.012)


@pytest.mark.parametrize("period, delay", [(5, 0), (20, 3)])
def test_each_user_is_known_as_it_was_last_sounded_or_heard(period, delay):
    source = small_source(GeometricChannels(speed_kmh=10), scheduled=1)
    csi = SoundedCSI(period=period, delay=delay)
    cell = Cell(Scenario(source, csi, slots=30, settling_slots=0), copies=2)
    truth = {d.slot: d.channel[0] for d in source.draw_slots([0], "test", range(-25, 30))}
    known, served = cell.reset_all(), [{}, {}]
    while not cell.done:
        now = cell.slot
        for own, sent in zip(known, served, strict=True):
            for user in range(14):
                sounded = [t for t in truth if t % period == user * period // 14]
                heard = [*sounded, *(t for t in sent if sent[t] == user)]
                last = max(t for t in heard if t + delay <= now)
                assert own.age[0, user] == now - last
                assert torch.allclose(own.channel[0, user], truth[last][user])
        decisions = [
            s.decide(own, source.system)
            for s, own in zip((Greedy(), RoundRobin()), known, strict=True)
        ]
        for sent, decision in zip(served, decisions, strict=True):
            sent[now] = decision.users.item()
        known, _ = cell.step_all(decisions)
    expected = 1 - j0(2 * np.pi * DOPPLER / 3 * known[0].age.numpy()) ** 2
    assert known[0].staleness.numpy() == pytest.approx(expected, abs=1e-5)


def test_sounding_noise_has_its_variance_and_hides_the_truth():
    source = small_source(GeometricChannels(speed_kmh=0))
    cell = Cell(Scenario(source, SoundedCSI(period=4, error_db=-10)), range(40), copies=2)
    first, second = cell.reset_all()
    assert (first.channel - cell.truth.channel).abs().square().mean() == pytest.approx(0.1, 0.05)
    assert (
        first.channel.equal(second.channel) and "beamspace" not in first and "angles" not in first
    )


def test_a_true_channel_is_made_only_for_those_heard_or_served(monkeypatch):
    source = small_source(GeometricChannels(speed_kmh=3), "follow", users=60)
    cell = Cell(Scenario(source, SoundedCSI(period=30), link=MCSLink(), slots=9))
    known, made, make = cell.reset(), [], Tones._at
    monkeypatch.setattr(
        Tones, "_at", lambda t, s, users: made.append(users.numel()) or make(t, s, users)
    )
    for _ in range(5):
        known, _ = cell.step(Greedy().decide(known, cell.system))
    assert sum(made) == 5 * (4 + 2)


@pytest.mark.parametrize("band", [1, 2])
def test_beams_follow_the_estimates_of_the_users_chosen(band):
    scenario = Scenario(small_source(beams="follow", subcarriers=band), NoisyCSI(error_db=0))
    cell = Cell(scenario)
    known, true = cell.reset(), cell.truth.channel.numpy()
    users = Greedy().decide(known, scenario.source.system).users
    _, outcome = cell.step(users)
    estimate = known.channel.numpy()
    assert users[0].tolist() == literal.greedy(estimate[0], 4, SMALL.snr, SMALL.distortion)
    gains = abs(np.concatenate([estimate[f, users[f]] for f in range(band)])) ** 2
    beams = np.argsort(-(gains / gains.sum(1, keepdims=True)).sum(0))[:8]
    chosen = torch.from_numpy(np.stack([true[f, users[f]][:, beams] for f in range(band)]))
    expected = scenario.scoring.score(chosen[None], cell.truth, scenario.source.system).rates
    assert torch.allclose(outcome.rates, expected)


def test_any_scheduler_gains_from_beams_that_follow():
    rivals = {"css": CSS(), "tuned": Tuned(Greedy()), "pointer": Pointer(), "chordal": Chordal()}
    fixed = Scenario(small_source(precision="single", antennas=32))
    follow = Scenario(replace(fixed.source, beams="follow"))
    before = compare(rivals, fixed, drops=30, tuning_drops=8)
    more = {"joint": Joint(), "bound": SingleUserBound()}
    after = compare(rivals | more, follow, drops=30, tuning_drops=8)
    for old, new in zip(before.rows, after.rows, strict=False):
        assert new["mean_sum_rate"] > old["mean_sum_rate"]
    alone = compare({"joint": Joint()}, fixed, drops=30).arrays["joint.sum_rate"]
    assert after.arrays["joint.sum_rate"] == pytest.approx(alone) and "bound" in after.left_out


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: Scenario(small_source(), SoundedCSI()), "csi=sounded.*speed_kmh"),
        (lambda: Scenario(small_source(beams="follow"), AngleCSI()), "beams=follow.*aoa"),
        (lambda: Scenario(small_source(), AngleCSI(), link=MCSLink()), "link=mcs.*aoa"),
        (lambda: Scenario(slots=5, settling_slots=5), "settling_slots"),
        (lambda: GeometricChannels(speed_kmh=[3, -1]), "speed_kmh"),
        (lambda: GeometricChannels(speed_kmh=[]), "speed_kmh"),
    ],
)
def test_what_has_no_meaning_is_refused_by_name(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_slots_follow_the_fairness_unless_given():
    fair = replace(Scenario(small_source(), settling_slots=0), fairness=ProportionalFair(slots=3))
    assert (
        fair.slots == 3 and replace(replace(fair, slots=7), fairness=ProportionalFair()).slots == 7
    )
    assert [truth.slot for truth, _ in fair.draw_slots([0], "test")] == [0, 1, 2]
