"""Cells that hear each other: the SINRs, what is measured, and a layout as one drop."""

import pickle
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from scipy.io import loadmat

import mmlearn
from baselines import CSS, Greedy, Index, RoundRobin, SingleUserBound
from mmlearn import Cell, Decision, Held, InputError, Prioritised, Scenario, Sites, compare
from mmlearn.channels.sites.links import CrossLinks
from mmlearn.cli import report
from mmlearn.phy.rates import sinr_of
from mmlearn.policy.networks import PointerNetwork
from mmlearn.training.batches import weighted_sum_rate
from mmlearn.training.episodes import play
from tests.helpers import small_source

FAIR = Prioritised(Greedy())
PILOTS = mmlearn.PilotCSI(period=4, delay=2, shared_by=14)
PACKETS = mmlearn.Packets(rate_mbps=30, per_second=4000, budget_ms=0.5)


def source_of(layout=None, beams="follow", precision="double", **system):
    sites = Sites(**{"sites": 1, "speed_kmh": 3, "exact_interferers": None} | (layout or {}))
    return small_source(sites, beams, precision=precision, bandwidth_hz=1e8, **system)


def literal_sinr(wanted, others, beta, receiver):
    """wanted [S, N] and others [J, N] are the received amplitudes."""
    channel, load = wanted.T, (abs(wanted) ** 2).sum(0) + (abs(others) ** 2).sum(0)
    noise = (1 + beta * load) / (1 - beta)
    if receiver == "zf":
        combiner = np.linalg.pinv(channel).conj().T
    else:
        known = np.diag(noise + (abs(others) ** 2).sum(0))
        combiner = np.linalg.solve(channel @ channel.conj().T + known, channel)
    passed = abs(combiner.conj().T @ channel) ** 2
    unwanted = passed.sum(1) - passed.diagonal() + (abs(combiner.T) ** 2 * noise).sum(1)
    return passed.diagonal() / (unwanted + (abs(combiner.conj().T @ others.T) ** 2).sum(1))


@pytest.mark.parametrize(
    ("receiver", "combiner", "sites"), [("zf", "one_stage", 7), ("mmse", "two_stage", 1)]
)
def test_the_sinrs_are_those_of_a_literal_layout(receiver, combiner, sites):
    source = source_of({"sites": sites}, "random", receiver=receiver, combiner=combiner)
    system, cells, rng = source.system, 3 * sites, np.random.default_rng(0)
    cell = Cell(Scenario(source, transmit=mmlearn.OpenLoop(), slots=3), [4])
    keys = source.drop_keys([4], "test")
    links = CrossLinks(source.channels, system, keys, source.dtype)
    snr_db = source.channels.layouts_of(system, keys)[0].snr_db.max(1).reshape(cells, 14)
    second_stage = np.fft.fft(np.eye(8), norm="ortho") if combiner == "two_stage" else np.eye(8)
    cell.reset()
    for slot in range(3):
        users = np.stack([rng.permutation(14)[:4] for _ in range(cells)])
        users[0, 2:], change_db = -1, rng.uniform(-9, 3, (cells, 14))
        power = 10 ** (np.minimum(np.minimum(0, 0.7 * (3 - snr_db)) + change_db, 0) / 10)
        own = source.draw([4], "test", slot)
        heard = links.channels(torch.arange(14 * cells).expand(cells, -1), slot).numpy()
        decision = Decision(torch.from_numpy(users), power_db=torch.from_numpy(change_db))
        _, outcome = cell.step(decision)
        for here in range(cells):
            beams, wanted, others = own.chosen_beams[here], [], []
            for there, user in [(c, k) for c in range(cells) for k in users[c] if k >= 0]:
                amplitude = np.sqrt(system.snr * power[there, user])
                if there == here:
                    wanted.append(amplitude * own.channel[here, user].numpy())
                else:
                    others.append(amplitude * heard[here, 14 * there + user, beams] @ second_stage)
            expected = literal_sinr(np.array(wanted), np.array(others), system.distortion, receiver)
            assert sinr_of(outcome.rates[here, 0, : len(wanted)]).numpy() == pytest.approx(expected)


def test_folded_interferers_keep_their_mean_power_and_are_alike_on_every_beam():
    source, senders = source_of({"sites": 7}), torch.arange(4).repeat(21, 1)
    keys, power = source.drop_keys([0], "test"), torch.full((21, 4), 0.5, dtype=torch.float64)
    links = CrossLinks(
        replace(source.channels, exact_interferers=5), source.system, keys, power.dtype
    )
    snr = 10 ** (source.channels.layouts_of(source.system, keys)[0].snr_db / 10)
    of_senders = np.where(np.eye(21)[:, None], 0, snr.reshape(21, 14, 21)[:, :4]).reshape(-1, 21)
    weaker = 0.5 * np.sort(of_senders, 0)[:-5].sum(0)
    found = source.system.snr * links.interferers(senders, power, 0).abs().square().numpy()
    assert found.shape[1] == 6 and found[:, -1] == pytest.approx(np.tile(weaker[:, None], 16))


def test_the_default_keeps_as_many_interferers_as_matter_whatever_the_batch():
    def received(numbers, **layout):
        sites = Sites(distance_m=40, **layout)
        source = small_source(sites, "follow", scheduled=8, bandwidth_hz=1e8)
        cell = Cell(Scenario(source, settling_slots=0), numbers)
        cell.reset()
        return cell.step(torch.arange(8).repeat(21 * len(numbers), 1))[1].rates

    usual, exact = received([0, 1]), received([0, 1], exact_interferers=None).mean().item()
    assert usual.mean().item() == pytest.approx(exact, rel=0.01)
    assert received([0, 1], exact_interferers=32).mean().item() != pytest.approx(exact, rel=0.01)
    torch.testing.assert_close(torch.cat([received([0]), received([1])]), usual)


def test_the_meter_is_full_when_the_counting_begins():
    scenario = Scenario(source_of(beams="random"), PILOTS)
    cell, heard = Cell(scenario), []
    known = cell.reset()
    while cell.slot not in scenario.counted_slots:
        known, _ = cell.step(RoundRobin()(known, cell.system))
        heard.append(cell.last_slot.interference[:, 0])
    # With a delay of 2, the slot before this one is not heard yet.
    expected = (10 * (1 + torch.stack(heard[-17:-1])).log10()).mean(0)
    assert len(heard) >= 17
    torch.testing.assert_close(known.interference_db.gather(1, cell.truth.chosen_beams), expected)


def test_a_beam_s_field_is_the_mean_in_db_of_its_last_16_measurements_that_have_arrived():
    cell = Cell(Scenario(source_of(beams="random"), PILOTS, slots=24), [0])
    known, measured = cell.reset(), []
    beams = cell.truth.chosen_beams
    while not cell.done:
        arrived = measured[: max(0, cell.slot - 1)]
        last = ([*arrived[:1]] * 16 + arrived)[-16:] or [torch.zeros(3, 8).double()]
        expected = (10 * (1 + torch.stack(last)).log10()).mean(0)
        torch.testing.assert_close(known.interference_db.gather(1, beams), expected)
        known, _ = cell.step(RoundRobin()(known, cell.system))
        measured.append(cell.last_slot.interference[:, 0])
    assert expected.min() > 0 and not known.interference_db.scatter(1, beams, 0).any()


def test_a_user_s_field_is_the_rise_that_it_last_met():
    def after_one_slot(neighbours):
        cell = Cell(Scenario(source_of({"neighbours": neighbours}), slots=2), [0])
        cell.reset()
        return cell.step(torch.arange(4).repeat(3, 1))

    (known, heard), (unaware, alone) = after_one_slot(True), after_one_slot(False)
    rise_db = 10 * (sinr_of(alone.rates) / sinr_of(heard.rates)).log10()[:, 0]
    torch.testing.assert_close(known.user_interference_db[:, :4], rise_db)
    assert not known.user_interference_db[:, 4:].any() and "interference_db" not in unaware


def test_neither_link_nor_scheduler_learns_of_a_neighbour_s_decision_before_it_is_measured():
    cell = Cell(Scenario(source_of(), PILOTS, link=mmlearn.RobustLink(), slots=9), [0])
    usual = torch.arange(4).repeat(3, 1)
    cell.reset()
    for _ in range(4):
        cell.step(usual)
    twin, changed = pickle.loads(pickle.dumps(cell)), usual + torch.tensor([[0], [5], [9]])
    (first, one), (second, other) = cell.step(usual), twin.step(changed)
    assert one.expected_rates[0].equal(other.expected_rates[0])
    assert not one.rates[0].equal(other.rates[0])
    for name in ("channel", "interference_db", "user_interference_db"):
        assert getattr(first, name)[0].equal(getattr(second, name)[0]), name
    first, second = (each.step(usual)[0] for each in (cell, twin))
    assert not first.interference_db[0].equal(second.interference_db[0])


@pytest.mark.parametrize("link", [mmlearn.RobustLink(), mmlearn.MCSLink(step_db=0)])
@pytest.mark.parametrize("combiner", ["one_stage", "two_stage"])
def test_both_links_come_to_foresee_interference_that_stays(link, combiner):
    source = source_of({"speed_kmh": 0}, combiner=combiner)
    cell, misses = Cell(Scenario(source, link=link, slots=4), range(3)), []
    cell.reset()
    for _ in range(4):
        _, outcome = cell.step(torch.arange(4).repeat(9, 1))
        misses.append((outcome.expected_rates - outcome.rates).abs().mean())
    # It knows nothing, then the powers on the beams, and then each sender's own rise.
    assert misses[0] > 2 * misses[1] > 0.01 and misses[2] < 1e-9


@pytest.mark.slow
def test_holding_wins_back_much_of_what_neighbours_cost_a_real_link():
    source = source_of({"sites": 7, "exact_interferers": 32}, precision="single")
    parts = {"fairness": mmlearn.ProportionalFair(), "link": mmlearn.RobustLink(), "slots": 144}
    scenario = Scenario(source, transmit=mmlearn.OpenLoop(), settling_slots=32, **parts)
    rivals = {
        "new": FAIR,
        "held": Held(FAIR, 8),
        "index": Held(Index(backoff_db=0, fairness=1), 8),
    }
    new, held, index = compare(rivals, scenario, drops=1).rows
    for row in (held, index):
        assert row["mean_geometric_throughput"] > 1.15 * new["mean_geometric_throughput"]
        assert row["mean_block_error_rate"] < 0.6 * new["mean_block_error_rate"]


def test_a_layout_is_one_drop_whatever_its_batch_and_whoever_runs_beside_it(monkeypatch):
    source = source_of({"exact_interferers": 3, "speed_kmh": (3, 30)})
    parts = {"link": mmlearn.RobustLink(), "traffic": PACKETS}
    scenario = Scenario(source, PILOTS, slots=8, settling_slots=0, **parts)
    together = compare({"other": Greedy(), "fair": FAIR}, scenario, drops=3, trace=True)
    monkeypatch.setattr(mmlearn.DropSource, "batch_size", 1)
    apart = compare({"fair": FAIR}, scenario, drops=3).arrays
    for key in ("fair.users", "fair.rates", "fair.late_share", "fair.user_goodput"):
        assert together.arrays[key] == pytest.approx(apart[key]), key

    row, rates = together.rows[1], apart["fair.rates"]
    assert rates.shape == (3, 8, 3, 4) and (row["drops"], row["cells"]) == (3, 3)
    by_layout = rates.sum(-1).mean((1, 2))
    assert row["mean_sum_rate"] == pytest.approx(by_layout.mean())
    assert row["ci95"] == pytest.approx(4.30265 * by_layout.std(ddof=1) / 3**0.5, rel=1e-5)
    blocks = together.blocks().query("scheduler == 'fair' and drop == 1 and cell == 2")
    bits = apart["fair.user_goodput"][1, 28:].sum() * 8 * source.system.symbols_a_slot
    assert blocks.delivered_bits.sum() == pytest.approx(bits) and bits > 0


@pytest.mark.parametrize(
    "parts",
    [
        {"source": source_of(rows=2, polarisations=2), "csi": PILOTS},
        {"source": source_of({"speed_kmh": None}, "contiguous"), "csi": mmlearn.NoisyCSI()},
        {
            "source": source_of(receiver="mmse"),
            "link": mmlearn.MCSLink(step_db=0.3, harq_attempts=2),
        },
        {"source": source_of(), "scoring": mmlearn.BussgangScoring(), "air": [mmlearn.Blockage()]},
    ],
)
def test_neighbours_lower_the_rates_under_every_part(parts):
    cold = {"slots": 3, "settling_slots": 0}
    alone = replace(parts["source"], channels=replace(parts["source"].channels, neighbours=False))
    rates = [
        compare({"a": RoundRobin()}, Scenario(**each, **cold), drops=2).arrays["a.rates"]
        for each in (parts, parts | {"source": alone})
    ]
    assert 0.5 * rates[1].mean() < rates[0].mean() < 0.97 * rates[1].mean()


def test_a_sender_s_power_has_a_gradient_in_its_neighbours_rates():
    cell, power_db = Cell(Scenario(source_of()), [0]), torch.full((3, 14), -3.0).double()
    cell.reset()
    users = torch.tensor([[0, 1, -1, -1]]).repeat(3, 1)
    _, outcome = cell.step(Decision(users, power_db=power_db.requires_grad_()))
    (gradient,) = torch.autograd.grad(outcome.rates[0].sum(), power_db)
    assert (gradient[1:, :2] < 0).all() and not gradient[:, 2:].any()


@pytest.mark.parametrize("by_user", [False, True])
def test_every_cell_gets_its_layout_s_reward(by_user):
    def delivered(batch, users):
        return batch.outcome.delivered[:, None]

    cell = Cell(Scenario(source_of(), slots=3, settling_slots=0), range(2))
    reward = delivered if by_user else weighted_sum_rate
    episode = play(cell, lambda known: Greedy()(known, cell.system), reward, 3)
    by_layout = episode.outcomes.delivered.sum(-1).view(3, 2, 3).mean(-1)
    torch.testing.assert_close(episode.rewards, by_layout.repeat_interleave(3, 1))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["over time", "one slot"])
def test_a_network_trains_among_neighbours(kind, tmp_path):
    scenario = Scenario(source_of(), link=mmlearn.RobustLink(), slots=4, settling_slots=0)
    policy, loss = PointerNetwork, mmlearn.Reinforce()
    if kind == "over time":
        policy, loss = partial(mmlearn.PointerOverTime, powers=True), mmlearn.EpisodePPO(epochs=1)
        scenario = replace(scenario, constraints={"user_energy": 9})
    sizes = {"max_steps": 2, "drops_per_step": 2, "samples": 2, "validation_episodes": 2}
    trained = mmlearn.train(
        policy, scenario, loss=loss, output_dir=tmp_path, references={}, **sizes
    )
    assert ("user_interference_db" in getattr(trained.network, "further_fields", ())) == (
        kind == "over time"
    )
    assert compare({"a": trained}, scenario, drops=2).rows[0]["mean_goodput"] > 0


def test_what_cannot_run_among_neighbours_is_refused_or_left_out():
    scenario = Scenario(source_of(beams="random"), settling_slots=0)
    with pytest.raises(InputError, match="would ignore the neighbours"):
        replace(scenario, also_score=[mmlearn.SymbolScoring()])
    own = type("Own", (mmlearn.RayleighChannels,), {"hears_other_cells": True})
    with pytest.raises(InputError, match="subclass that"):
        Scenario(small_source(own()))
    with pytest.raises(InputError, match="one agent for one cell"):
        mmlearn.CellEnv(scenario)
    result = compare({"css": CSS(), "bound": SingleUserBound()}, scenario, drops=2, tuning_drops=2)
    assert list(result.left_out) == ["bound"]
    with pytest.raises(InputError, match="several slots with channel=sites"):
        result.plot_map()
    mmlearn.check_scheduler(FAIR, scenario=scenario)


def test_the_map_shows_each_user_where_it_is_with_its_goodput():
    scenario = Scenario(source_of({"sites": 7}), slots=4, settling_slots=0)
    result = compare({"fair": FAIR}, scenario, drops=2)
    (users,) = result.plot_map().axes[0].collections
    assert users.get_offsets().data == pytest.approx(result.arrays["layout.user_positions"][0])
    assert users.get_array().data == pytest.approx(result.arrays["fair.user_goodput"][0])
    median = np.median(result.arrays["layout.user_snr_db"])
    assert f"the median {median:.1f} dB" in result.notes[0] and "IoT (dB)" in str(result)


@pytest.mark.slow
@pytest.mark.renders
def test_the_command_runs_a_layout_and_refuses_an_snr_beside_it(evaluate, refused, tmp_path):
    keys = ["channel=sites", "channel.sites=1", "slots=4", "link=robust", "scheduler=held"]
    keys.append("settling_slots=0")
    (row,) = evaluate(*keys, "write_mat=true")["results"]
    assert row["parameters"]["slots"] >= 1 and row["mean_interference_rise_db"] > 0
    assert loadmat(tmp_path / "run/drops.mat")["layout"]["user_positions"][0, 0].shape == (6, 42, 2)
    (tmp_path / "run/map.png").unlink()
    report.main([str(tmp_path / "run"), "--kind", "map"])
    assert (tmp_path / "run/map.png").exists() and (tmp_path / "run/timeline.png").exists()
    for key in ("system.snr_db=6", "+channel.snr_spread_db=10"):
        assert "sets each user's SNR" in refused(evaluate, *keys, key, folder="other")
