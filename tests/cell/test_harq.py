"""Repeats with Chase combining, against a closed form and a literal replay."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch

import mmlearn
from baselines import Random
from mmlearn import Blocks, Cell, MCSLink, RobustLink, Scenario, phy
from mmlearn.cell.link import harq
from tests.helpers import small_source


def blocks_of(sinr, memory, expected=1.0, draws=None):
    """One user on one subcarrier, in as many drops as there are SINRs."""
    rates = torch.log2(1 + sinr).view(-1, 1, 1)
    expected_rates = torch.full_like(rates, math.log2(1 + expected))
    zeros = torch.zeros_like(rates)
    blocks = Blocks(zeros.long(), rates, expected_rates, zeros + 0.5, zeros, {}, memory)
    blocks.possible_rates = None if draws is None else torch.log2(1 + draws).view(1, 1, 1, -1)
    return blocks


def test_with_a_hard_threshold_a_block_takes_one_plus_threshold_over_mean_attempts(monkeypatch):
    monkeypatch.setattr(harq, "failure_probability", lambda sinr, efficiency: (sinr < 3).double())
    link, rng = MCSLink(step_db=0, harq_attempts=16), np.random.default_rng(0)
    memory = {"margin_db": torch.zeros(2000, 1).double()}
    sinrs = torch.from_numpy(rng.exponential(2, (100, 2000)))
    arrived = torch.stack([link.send(blocks_of(sinr, memory)) > 0 for sinr in sinrs])
    assert 1 / arrived[20:].double().mean() == pytest.approx(1 + 3 / 2, rel=0.01)


@pytest.mark.parametrize("kind", [MCSLink, RobustLink])
@pytest.mark.parametrize("queued", [False, True])
def test_a_cell_repeats_as_a_literal_replay_does(kind, queued):
    lucks = []

    class Watched(kind):
        def send(self, blocks):
            lucks.append(blocks.luck[0])
            return super().send(blocks)

    source = small_source(mmlearn.GeometricChannels(speed_kmh=120), subcarriers=2, users=6)
    traffic = mmlearn.Packets(rate_mbps=1200, per_second=4000, budget_ms=0.5)
    parts = {"traffic": traffic} if queued else {}
    link = Watched(table=1, step_db=0.5, harq_attempts=3)
    csi = mmlearn.SoundedCSI(period=4)
    cell = Cell(Scenario(source, csi, link=link, slots=50, settling_slots=0, **parts))
    known, efficiencies = cell.reset(), phy.mcs_efficiencies(1)
    waiting, firsts, margins, emptied, third = {}, [], np.zeros(6), 0, 0
    # How many bits have left each queue. A block notes where the queue ended when it was made.
    gone, bits_a_block = np.zeros(6), 125_000 / 2
    while not cell.done:
        known, _ = cell.step(Random()(known, cell.system))
        slot, changes = cell.last_slot, np.zeros(6)
        repeats = {user: [] for user in range(6)}
        for band, place in (slot.users[0] >= 0).nonzero().tolist():
            at, user = (0, band, place), slot.users[0, band, place].item()
            end = gone[user] + slot.backlog[0, user].item() if queued else math.inf
            new = 0, 0, slot.mcs[at], lucks[-1][band, place], end
            earlier, sinr, mcs, luck, end = waiting.pop((band, user), new)
            sinr = sinr + 2 ** slot.rates[at] - 1
            fails = luck < phy.failure_probability(sinr, efficiencies[mcs])
            assert (slot.mcs[at], slot.sent_again[at]) == (mcs, earlier > 0)
            if earlier and not fails:
                repeats[user].append((slot.arrived[at], efficiencies[mcs], end - gone[user]))
            else:
                assert slot.arrived[at] == (0 if fails else efficiencies[mcs])
            third += earlier == 2
            if fails and earlier < 2:
                waiting[band, user] = earlier + 1, sinr, mcs, luck, end
            if not earlier:
                firsts.append(float(fails))
                changes[user] += 0.5 if fails else -0.5 / 9
        for own in repeats.values():
            room = bits_a_block * sum(efficiency for _, efficiency, _ in own)
            for arrived, efficiency, old_bits in own:
                assert arrived == pytest.approx(efficiency * min(1, old_bits / room))
        margins += changes
        gone += ((slot.delivered + slot.discarded)[0].numpy() * 125_000).round()
        for band, user in list(waiting):
            if slot.discarded[0, user] or gone[user] >= waiting[band, user][-1]:
                emptied += bool(waiting.pop((band, user)))
    assert emptied if queued else third
    assert cell.figures()["block_error_rate"].item() == pytest.approx(np.mean(firsts))
    assert known.margin_db[0].numpy() == pytest.approx(margins)


def test_only_added_sinr_decodes_a_repeat():
    """Half of the first attempts fail, and every later one has the best of luck."""
    link, memory = MCSLink(step_db=0, harq_attempts=3), {"margin_db": torch.zeros(200, 1)}
    needed = phy.mcs.thresholds(2, 0.5)[1][0].float().expand(200)
    luck = torch.linspace(0.01, 0.99, 200).double().view(-1, 1, 1)
    failed = link.send(replace(blocks_of(needed, memory, expected=0), luck=luck)) == 0
    assert failed.sum() == 100
    for sinr, is_decoded in ((0 * needed, False), (9 * needed, True)):
        arrived = link.send(replace(blocks_of(sinr, memory, expected=0), luck=0 * luck + 0.999))
        assert ((arrived[failed] > 0) == is_decoded).all()


@pytest.mark.parametrize("band", [1, 3])
def test_repeats_deliver_no_data_that_came_after_them(band):
    """The first slot fails for lack of power, and the second repeats all its blocks."""

    class Growing(mmlearn.Traffic):
        def arrivals(self, user, seconds, rng):
            return np.array([0, 1.5 * 125e-6]), np.array([100, 10**6])

    source = small_source(mmlearn.RayleighChannels(speed_kmh=0), subcarriers=band, snr_db=20)
    parts = {"link": MCSLink(step_db=0, harq_attempts=2), "traffic": Growing()}
    cell = Cell(Scenario(source, slots=3, settling_slots=0, **parts))
    cell.reset()
    users, silence = torch.tensor([[0, -1, -1, -1]] * band), torch.full((band, 14), -100.0)
    assert cell.step(mmlearn.Decision(users, power_db=silence))[1].failed[0, :, 0].all()
    bits = [cell.step(users)[1].delivered[0, 0].item() * 125_000 for _ in range(2)]
    assert bits[0] == pytest.approx(100) and bits[1] > 10_000


@pytest.mark.parametrize("kind", [MCSLink, RobustLink])
def test_attempts_that_no_drop_has_room_for_are_refused(kind):
    with pytest.raises(mmlearn.InputError, match="harq_attempts=4 needs a slot for each"):
        Scenario(small_source(), link=kind(harq_attempts=4))


def test_the_robust_link_takes_the_most_data_for_each_attempt():
    efficiencies, bolder = phy.mcs_efficiencies(2), 0
    for seed in range(8):
        draws = torch.from_numpy(np.random.default_rng(seed).exponential(30, 16))
        combined = [sum(draws.roll(n) for n in range(count)) for count in (1, 2, 3)]
        f1, f2, f3 = (phy.failure_probability(x[:, None], efficiencies).mean(0) for x in combined)
        chosen = {}
        for attempts in (1, 3):
            memory = {"margin_db": torch.zeros(1, 1).double()}
            RobustLink(harq_attempts=attempts).send(blocks_of(draws[:1], memory, draws=draws))
            chosen[attempts] = memory["sent_mcs"].item()
        assert chosen[3] == (efficiencies * (1 - f3) / (1 + f1 + f2)).argmax()
        bolder += chosen[3] > chosen[1]
    assert bolder > 0


def test_a_users_link_learns_what_became_of_the_slot():
    class Counting(mmlearn.ShannonLink):
        def learn_from_slot(self, outcome, memory):
            memory["late"] = memory.get("late", 0) + outcome.late_packets

        def offered_fields(self, memory, system):
            return {"late_so_far": memory.get("late", 0)}

    traffic = mmlearn.Packets(rate_mbps=2000, per_second=4000, budget_ms=0.25)
    cell = Cell(Scenario(small_source(), link=Counting(), traffic=traffic, slots=8))
    known = cell.reset()
    while not cell.done:
        known, _ = cell.step(Random()(known, cell.system))
    assert known.late_so_far.sum() == cell.queues.late.sum() > 0
