"""A part of the air has one memory, though its channels are drawn once for all schedulers."""

import pickle
from dataclasses import dataclass

import pytest
import torch

import mmlearn
from mmlearn import Air, Cell, Decision, InputError, Scenario
from tests.helpers import small_source


@dataclass(frozen=True)
class Rain(Air):
    """A loss that grows in place, and that the senders then make up for exactly."""

    def before_hearing(self, drops, memory):
        memory.setdefault("loss_db", torch.zeros(memory.drop_count, 14).double())
        memory["loss_db"] += memory.uniform(14)
        memory["seconds"] = drops.slot / 8000
        return drops.attenuated(memory["loss_db"])

    def sent(self, sending, memory):
        memory["turns"] = memory.get("turns", 0) + 1
        loss_db = memory["loss_db"][:, None].expand(-1, sending.system.subcarriers, -1)
        return sending.with_power_db(sending.of_senders(loss_db))

    def offered_fields(self, memory, system):
        return {"rain_db": memory["loss_db"], "turns": memory.get("turns", 0)}


def drawn_ahead(scenario, numbers, split):
    return list(scenario.draw_slots(numbers, split))


@pytest.mark.parametrize("band", [1, 2])
def test_every_copy_reads_what_was_noted_of_its_own_slot(band):
    source = small_source(mmlearn.GeometricChannels(speed_kmh=3), subcarriers=band)
    wet, dry = (
        Cell(Scenario(source, air=air, slots=4), range(3), copies=2, draw=drawn_ahead)
        for air in ([mmlearn.Blockage(loss_db=0), Rain()], [])
    )
    quiet = torch.full((3 * band, 14), -9.0).double()
    decisions = [
        Decision(torch.arange(k, k + 4).repeat(3 * band, 1), power_db=quiet) for k in (0, 5)
    ]
    known, _ = wet.reset_all(), dry.reset_all()
    for slot in range(4):
        loss_db = 20 * (dry.truth.channel / wet.truth.channel)[..., 0].abs().log10()
        for own in known:
            torch.testing.assert_close(own.rain_db, loss_db)
            assert (own.turns == slot).all()
        wet = pickle.loads(pickle.dumps(wet))
        known, outcome = wet.step_all(decisions)
        torch.testing.assert_close(outcome.rates, dry.step_all(decisions)[1].rates)


@pytest.mark.parametrize("look", [mmlearn.AirMemory.get, mmlearn.AirMemory.setdefault])
def test_a_decision_cannot_reach_the_channels_through_the_memory(look):
    class Heating(Air):
        def before_hearing(self, drops, memory):
            look(memory, "heat", 0)
            return drops

        def sent(self, sending, memory):
            memory["heat"] = sending.power.sum()
            return sending

    cell = Cell(Scenario(small_source(), air=[Heating()], slots=2))
    cell.reset()
    with pytest.raises(InputError, match=r"Heating\.sent sets memory\['heat'\]"):
        cell.step(torch.arange(4)[None])
