"""Keeping the senders for some slots."""

import numpy as np
import pytest
import torch

import mmlearn
from baselines import Greedy, Index, Random, RoundRobin
from mmlearn import Cell, Decision, Held, InputError, Scenario, compare
from mmlearn.scheduling.index import Constants, steering
from tests.helpers import SMALL, small_source

SOURCE = small_source(mmlearn.GeometricChannels(speed_kmh=30, snr_spread_db=20))


class Restless(mmlearn.Scheduler):
    """Other users, powers and margins in every slot."""

    def schedule(self, drops, system):
        drops.memory["asked"] = drops.memory.get("asked", 0) + 1
        each = torch.full((len(drops), system.users), -float(drops.memory["asked"]))
        users = (torch.arange(system.scheduled) + 3 * drops.slot) % system.users
        return Decision(users.repeat(len(drops), 1), power_db=each, margins_db=each)


def test_it_keeps_the_users_and_powers_of_the_first_slot_of_each_stretch():
    cell, held = Cell(Scenario(SOURCE, slots=7, settling_slots=0), range(2)), Held(Restless(), 3)
    known = cell.reset()
    for slot in range(7):
        decision, first = held.decide(known, SMALL), slot - slot % 3
        assert decision.users[0, 0] == 3 * first % 14 and decision.power_db[0, 0] == -1 - first
        assert decision.margins_db[0, 0] == -1 - slot
        known, _ = cell.step(decision)


def test_one_slot_changes_nothing_and_is_what_tuning_finds_where_holding_only_harms():
    rivals = {"plain": Greedy(), "one": Held(Greedy(), 1), "tuned": Held(Greedy)}
    result = compare(rivals, Scenario(small_source(), slots=20, settling_slots=0), drops=2)
    assert (result.arrays["one.users"] == result.arrays["plain.users"]).all()
    assert result.rows[2]["parameters"]["slots"] == 1


@pytest.mark.parametrize(
    "held",
    [Held(mmlearn.Prioritised(Greedy(), "mlwdf"), 8), Held(Random(), 8), Held(Index(), 8)],
)
def test_with_queues_a_sender_stays_until_it_runs_dry_and_another_takes_its_place(held):
    traffic = mmlearn.Packets(rate_mbps=600, per_second=1500, budget_ms=1)
    cell = Cell(Scenario(SOURCE, traffic=traffic, slots=32, settling_slots=0), range(6))
    known, last, newcomers = cell.reset(), None, 0
    while not cell.done:
        users, has_data = held(known, SMALL), (known.backlog > 0).numpy()
        for drop, now in enumerate(set(row) - {-1} for row in users.tolist()):
            if cell.slot % 8:
                staying = {
                    user for user in last[drop].tolist() if user >= 0 and has_data[drop, user]
                }
                assert staying <= now <= set(np.flatnonzero(has_data[drop]))
                newcomers += len(now - staying)
        (known, _), last = cell.step(users), users
    assert newcomers > 20


def test_a_newcomer_that_would_spoil_a_held_sender_waits():
    channel = torch.zeros(1, 14, 8, dtype=torch.complex128)
    channel[0, [0, 3, 4], [0, 0, 1]] = 3
    backlog, held = channel.abs().sum(-1), Held(Restless(), 8)
    first = mmlearn.Drops(channel=channel, backlog=backlog).with_memory({})
    first.memory["held decision"] = Decision(torch.tensor([[0, 1, 2, -1]]))
    # The scheduler within now chooses 3 to 6, of whom 3 has the channel of 0.
    assert held(first.stamped(first.seeds, 1, "one_stage"), SMALL).tolist() == [[0, 4, -1, -1]]


@pytest.mark.parametrize("key", ["sender_bonus", "recent_fairness"])
def test_the_index_keeps_senders_only_among_neighbours_that_its_link_must_foresee(key):
    def tunes_it(link, **layout):
        source = small_source(mmlearn.Sites(sites=1, **layout))
        scenario = Scenario(
            source, fairness=mmlearn.ProportionalFair(slots=4), settling_slots=0, link=link
        )
        return key in Index().adapted_to(scenario).tuning_grid(scenario.probe(), SMALL)

    assert tunes_it(mmlearn.RobustLink())
    assert not tunes_it(mmlearn.ShannonLink()) and not tunes_it(mmlearn.MCSLink(), neighbours=False)


def test_longer_turns_are_tried_with_a_tracker_unless_the_priority_is_given():
    parts = {"fairness": mmlearn.ProportionalFair(slots=4), "link": mmlearn.RobustLink()}
    scenario = Scenario(SOURCE, mmlearn.PilotCSI(), **parts)
    for index, is_tried in ((Index(), True), (Index(fairness=1, distrust=0.5), False)):
        adapted = index.adapted_to(scenario)
        assert ("sender_bonus" in adapted.tuning_grid(scenario.probe(), SMALL)) == is_tried
        assert not getattr(adapted, "sender_bonus", 0)


def test_the_index_favours_who_just_delivered_until_its_average_has_risen():
    delivered, throughput = torch.tensor([[3.0, 0, 0]]), torch.tensor([[2, 0.5, 0]])
    drops = mmlearn.Drops(channel=torch.ones(1, 3, 8, dtype=torch.complex64)).with_memory({})
    drops = drops.replace(delivered=delivered, throughput=throughput)
    steered = steering(drops, SMALL, Constants(sender_bonus=0.2, recent_fairness=0.5))
    weights = [np.exp(0.6) / 2**0.5, 2**0.5, 10]
    assert steered.log_weight[0].exp().tolist() == pytest.approx(weights)


@pytest.mark.parametrize("slots", [0, 2.5, "16"])
def test_a_bad_number_of_slots_is_refused(slots):
    with pytest.raises(InputError, match="slots must be"):
        Held(RoundRobin(), slots)
