"""Fields that a user's parts add, and copies of a running cell."""

import copy
import pickle
from dataclasses import replace

import h5py
import numpy as np
import pytest
import torch
from scipy.io import savemat

import mmlearn
from baselines import Greedy, Index
from examples.age import Age
from examples.parts import PhaseError
from mmlearn import Cell, Field, InputError, Scenario, Scheduler, compare
from tests.helpers import gaussian, small_source

MOVING = mmlearn.GeometricChannels(speed_kmh=30)


class Placed(mmlearn.GeometricChannels):
    def draw(self, system, keys, slot, dtype):
        drops = super().draw(system, keys, slot, dtype)
        energy = drops.beamspace.abs().square().sum(-1)
        floor = Field("floor", reveals_channel=False)
        return drops.with_field("true_energy", energy).with_field(floor, torch.ones_like(energy))


@pytest.mark.parametrize(
    "csi",
    [mmlearn.NoisyCSI(), mmlearn.AngleCSI(), mmlearn.SoundedCSI(period=2), PhaseError()],
    ids=lambda csi: csi.name,
)
def test_a_channels_field_is_withheld_beside_an_estimate_unless_it_is_harmless(csi):
    source = small_source(Placed(speed_kmh=3))
    assert {"true_energy", "floor"} <= Cell(Scenario(source)).reset().held_fields.keys()
    known = Cell(Scenario(source, csi)).reset()
    assert "true_energy" not in known and (known.floor == 1).all()


class Counting(mmlearn.MCSLink):
    def send(self, blocks):
        blocks.memory["slots"] = blocks.memory.get("slots", 0) + 1
        return super().send(blocks)

    def offered_fields(self, memory, system):
        secret = Field("secret", reveals_channel=True)
        return {Field("slots_run", per_user=False): memory.get("slots", 0), secret: 1}


class Classed(mmlearn.Frames):
    def offered_fields(self, memory, system):
        return {"rank": torch.arange(system.users)}


class Confident(mmlearn.NoisyCSI):
    def observe(self, drops):
        known = super().observe(drops)
        return known.with_field("confidence", known.channel.abs().sum(-1))


def test_every_kind_of_part_adds_fields_with_a_row_for_each_subcarrier():
    source, traffic = small_source(subcarriers=2), Classed(budget_ms=0.25)
    scenario = Scenario(
        source, Confident(), link=Counting(), traffic=traffic, slots=4, metrics=[Age()]
    )
    cell = Cell(scenario, range(3))
    known, _ = cell.step(Greedy()(cell.reset(), cell.system))
    assert known.slots_run.tolist() == [1] * 6 and known.rank.tolist() == [list(range(14))] * 6
    assert known.confidence.shape == known.information_age.shape == (6, 14)
    assert "secret" not in known
    assert "secret" in Cell(replace(scenario, csi=mmlearn.PerfectCSI())).reset()


class Reads(Scheduler):
    def __init__(self, needs, uses=()):
        self.needs, self.uses = needs, uses

    def schedule(self, drops, system):
        return drops.information_age.argsort(descending=True, stable=True)[:, : system.scheduled]


def test_a_field_must_be_declared_and_a_mistyped_one_is_refused():
    scenario = Scenario(small_source(), slots=3, metrics=[Age()])
    mmlearn.check_scheduler(Reads(("information_age",)), scenario=scenario)
    with pytest.raises(InputError, match="is 'information_age' in its `needs`"):
        compare({"a": Reads(("channel",))}, scenario, drops=1)
    with pytest.raises(InputError, match="Did you mean weights"):
        compare({"a": Reads(("information_age",), ("weigths",))}, scenario, drops=1)
    rivals = {"a": Reads(("information_age",)), "g": Greedy()}
    assert "'information_age'" in compare(rivals, Scenario(small_source()), drops=1).left_out["a"]
    drops = small_source().draw([0])
    with pytest.raises(InputError, match="with_field"):
        drops.replace(chanel=drops.channel)
    with pytest.raises(InputError, match="another name"):
        drops.with_field("slot", drops.channel)


def test_a_network_reads_a_users_field_in_training_and_in_a_comparison(tmp_path):
    class ByAge(mmlearn.Policy):
        needs = ("information_age",)

        def __init__(self):
            super().__init__()
            self.scale = torch.nn.Parameter(torch.ones(1))

        def encode(self, inputs):
            return inputs.known.information_age

        def score(self, encoded, step):
            return self.scale * encoded[:, None]

    scenario = Scenario(small_source(), slots=8, metrics=[Age()], objective="age_of_information")
    sizes = {"max_steps": 1, "drops_per_step": 2, "validation_drops": 2, "references": {}}
    trained = mmlearn.train(ByAge, scenario, output_dir=tmp_path, progress=False, **sizes)
    rows = compare({"net": trained, "rule": Reads(("information_age",))}, scenario, drops=2).rows
    assert rows[0]["mean_age_of_information"] == rows[1]["mean_age_of_information"]


def stored(kind, folder):
    values, axes = gaussian(0, 3, 24, 14, 16), ["drop", "time", "user", "antenna"]
    path = folder / f"h.{kind}"
    if kind == "memory":
        return mmlearn.ArrayChannels(values, axes)
    if kind == "h5":
        with h5py.File(path, "w") as file:
            file["H"] = values
    else:
        savemat(path, {"H": values}) if kind == "mat" else np.save(path, values)
    return mmlearn.FileChannels(path, axes)


def played(cell, known, scheduler, slots):
    outcomes = []
    for _ in range(slots):
        known, outcome = cell.step(scheduler.decide(known, cell.system))
        outcomes.append(outcome)
    return known, outcomes


@pytest.mark.slow
@pytest.mark.parametrize("twin", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
@pytest.mark.parametrize("kind", ["single", "double", "fresh", "npy", "h5", "mat", "memory"])
def test_a_copy_of_a_running_cell_plays_on_identically(twin, kind, tmp_path):
    channels = {"single": MOVING, "double": MOVING, "fresh": mmlearn.GeometricChannels()}
    precision = "double" if kind == "double" else "single"
    source = small_source(
        channels.get(kind) or stored(kind, tmp_path), "follow", 0, precision, bandwidth_hz=2e7
    )
    csi = mmlearn.NoisyCSI() if kind == "fresh" else mmlearn.SoundedCSI(period=5, error_db=-10)
    frames = mmlearn.Frames(rate_mbps=15, budget_ms=1, per_second=900)
    scenario = Scenario(
        source,
        csi,
        link=mmlearn.MCSLink(),
        traffic=frames,
        slots=24,
        settling_slots=0,
        metrics=[Age()],
    )
    cell, index = Cell(scenario, range(2)), Index().adapted_to(scenario)
    known, _ = played(cell, cell.reset(), index, 9)
    (first, first_known), (spoiler, spoiler_known) = twin((cell, known)), twin((cell, known))
    played(spoiler, spoiler_known, Greedy(), 6)
    ours, theirs = played(cell, known, index, 15)[1], played(first, first_known, index, 15)[1]
    torch.testing.assert_close(theirs, ours, rtol=0, atol=0)
    torch.testing.assert_close(first.figures(), cell.figures(), rtol=0, atol=0)


def test_a_pickled_file_that_has_changed_is_refused(tmp_path):
    pickled = pickle.dumps(stored("npy", tmp_path))
    np.save(tmp_path / "h.npy", gaussian(1, 3, 24, 14, 16))
    with pytest.raises(InputError, match="has changed"):
        pickle.loads(pickled)
