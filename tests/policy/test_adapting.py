"""Tuning a network over time for its cell: in a comparison, and by `loss=evolution`."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from lightning.pytorch import Callback
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import mmlearn
from baselines import Greedy, Index
from mmlearn import Cell, Evolution, InputError, Pointer, Scenario, compare
from mmlearn.cli import export
from mmlearn.evaluation.evolution import Search
from mmlearn.policy.checkpoint import read_checkpoint
from mmlearn.scheduling.priorities import mean_throughput
from tests.helpers import FIXTURES, saved, small_source
from tests.training.commands import train

FEW = "system.scheduled=2"
SOURCE = small_source(precision="single")
CELL = Scenario(SOURCE, slots=2, settling_slots=0)


class Blank(mmlearn.UserNetwork):
    """All its outputs are 0, so it takes the first S users until it is tuned."""

    def __init__(self, fields=None):
        super().__init__(fields)
        self.level = torch.nn.Parameter(torch.zeros(self.output_count))

    def forward(self, state):
        return self.level.expand(*state.features.shape[:2], -1)


def pointer_of(network, **options):
    pointer = Pointer(**options)
    pointer.network = network
    return pointer


def evolved(folder, steps=4, scenario=CELL, loss=None, **options):
    sizes = {"max_steps": steps, "drops_per_step": 8, "validate_every": 2}
    quiet = {"references": {}, "progress": False, "output_dir": folder}
    return mmlearn.train(Blank, scenario, loss=loss or Evolution(), **sizes, **quiet, **options)


def test_the_search_finds_a_peak_and_leaves_a_number_without_spread():
    search, peak = Search([0, 5, 0], [1, 0, 10], population=10), np.array([2, 0, -30])
    for _ in range(25):
        search.tell([-np.square((each - peak) / [1, 1, 10]).sum() for each in search.candidates])
    assert search.centre == pytest.approx([2, 5, -30], rel=0.02)


def test_offsets_are_added_to_the_outputs_and_slopes_to_the_first():
    known = Cell(CELL, range(3)).reset()
    state, network = mmlearn.UserState.of(known, SOURCE.system), Blank()
    offsets = [*range(10), 0, 0, 0, 0, 0, 0, 2, *[0] * 8]
    outputs = network.with_tuned_offsets(offsets).outputs_with_offsets(state)
    rate = mmlearn.phy.user_rates(known.channel[..., None, :], SOURCE.system.snr, 0.03454)[..., 0]
    torch.testing.assert_close(outputs[..., 0], 2 * (rate / 2 - 2), atol=1e-3, rtol=0)
    assert (outputs[..., 1:] == torch.arange(1, 10)).all() and not any(network.tuned_offsets())


def test_a_users_network_is_tuned_only_if_asked_and_then_nears_greedy():
    network = Blank()
    rivals = {"plain": pointer_of(network), "tuned": pointer_of(network, adapt=True)}
    plain, tuned, greedy = compare(rivals | {"greedy": Greedy()}, CELL, drops=40).rows
    assert [row["parameters"]["adapted"] for row in (plain, tuned)] == [False, True]
    assert plain["mean_sum_rate"] < 0.8 * greedy["mean_sum_rate"] < 0.85 * tuned["mean_sum_rate"]
    assert not any(network.tuned_offsets())


def test_a_network_that_cannot_be_bettered_stays_as_it_is():
    class FirstUsers(mmlearn.Metric):
        name = "first_users"

        def in_slot(self, outcome, memory):
            return (outcome.users[:, 0] == torch.arange(4)).float().mean(1)

    scenario = replace(CELL, metrics=[FirstUsers()], objective="first_users")
    (row,) = compare({"a": pointer_of(Blank(), adapt=True)}, scenario, drops=4, tuning_drops=2).rows
    assert row["parameters"]["adapted"] is False and row["mean_first_users"] == 1


def test_no_generation_meets_the_drops_that_judge_it_or_the_test_drops():
    seen = []

    class Noting(mmlearn.GeometricChannels):
        def draw(self, system, keys, slot, dtype):
            seen.append(frozenset((key.split, key.number) for key in keys))
            return super().draw(system, keys, slot, dtype)

    scenario = replace(CELL, source=replace(SOURCE, channels=Noting()), slots=1)
    compare({"a": pointer_of(Blank(), adapt=True)}, scenario, drops=3, tuning_drops=4)
    generations = {batch for batch in seen if len(batch) > 4}
    drops = [drop for batch in generations for drop in batch]
    assert len(generations) == 14 and len(set(drops)) == len(drops)
    assert all(split == "tuning" and number >= 4 for split, number in drops)


@pytest.mark.parametrize(
    "pointer, is_tuned",
    [(Pointer("over_time"), True), (Pointer("over_time", adapt=False), False), (Pointer(), False)],
)
def test_shipped_weights_over_time_are_tuned_unless_that_is_turned_off(pointer, is_tuned):
    known = Cell(CELL).reset()
    assert bool(pointer.adapted_to(CELL).tuning_grid(known, SOURCE.system)) == is_tuned


@pytest.mark.parametrize("name", [None, "over_time"])
@pytest.mark.parametrize("csi", [mmlearn.PerfectCSI(), mmlearn.PilotCSI(), mmlearn.SoundedCSI()])
def test_over_time_it_is_always_the_pointer_over_time_with_the_weights_for_its_traffic(name, csi):
    linked = replace(sounded(2), csi=csi)
    queued = replace(linked, traffic=mmlearn.Packets(), slots=40)
    for scenario, weights in ((linked, "full_buffers"), (queued, "queues")):
        pointer = Pointer(name).adapted_to(scenario)
        row = pointer.settings_for_row()
        assert (row["network"], row["shipped"]) == ("PointerOverTime", weights)
        torch.testing.assert_close(pointer.network.state_dict(), read_checkpoint(weights)["policy"])
        assert pointer.tuning_grid(Cell(scenario).reset(), scenario.source.system)


def test_in_a_mix_the_shipped_weights_starve_neither_class():
    """Shown both classes at once, the weights let four times as many packets run late."""
    system = mmlearn.System(antennas=16, rf_chains=16, users=16, scheduled=4, bandwidth_hz=1e8)
    source = mmlearn.DropSource(system, mmlearn.GeometricChannels(speed_kmh=3, snr_spread_db=20))
    mix = mmlearn.Mixed({"urgent": mmlearn.Packets(rate_mbps=90), "bulk": mmlearn.FullBuffer()})
    scenario = Scenario(source, traffic=mix, slots=200, settling_slots=50)
    rivals = {"ours": Pointer(adapt=False), "rule": mmlearn.Prioritised(Greedy(), "mlwdf")}
    ours, rule = compare(rivals, scenario, drops=12).rows
    assert Pointer("queues").adapted_to(scenario).background == ours["parameters"]["background"]
    assert ours["mean_urgent_late_share"] < 1.5 * rule["mean_urgent_late_share"]
    assert ours["mean_bulk_geometric_throughput"] > 0.85 * rule["mean_bulk_geometric_throughput"]


def test_a_network_that_was_assigned_is_not_replaced_by_shipped_weights():
    pointer = Pointer("over_time")
    pointer.network = Blank()
    assert isinstance(pointer.adapted_to(CELL).network, Blank)


def sounded(slots):
    channels = mmlearn.GeometricChannels(speed_kmh=[3, 30], snr_spread_db=20)
    source = small_source(channels, precision="single", scheduled=1, users=2, bandwidth_hz=1e8)
    return Scenario(
        source, mmlearn.SoundedCSI(), link=mmlearn.MCSLink(), slots=slots, settling_slots=0
    )


def test_without_a_tracker_it_tells_the_link_what_the_index_does():
    scenario, memories = sounded(30), ({}, {})
    index = Index(shrink=0.4, stale_margin_db=2.2)
    cell, pointer, compared = Cell(scenario, range(6)), pointer_of(Blank()), 0
    known = cell.reset()
    while not cell.done:
        ours, theirs = (
            each.decide(known.with_memory(memory), cell.system)
            for each, memory in zip((pointer, index), memories, strict=True)
        )
        same = (ours.users == theirs.users).all(1)
        torch.testing.assert_close(ours.margins_db[same], theirs.margins_db[same])
        compared += int((ours.margins_db[same].abs() > 0.1).sum())
        known, _ = cell.step(ours)
    assert compared > 50


def test_weights_of_format_2_keep_to_the_bare_estimate_when_saved_again(tmp_path):
    stored = Pointer(FIXTURES / "pointer_over_time.ckpt")
    known, system = Cell(sounded(2)).reset(), sounded(2).source.system
    for pointer in (stored, Pointer(saved(stored.network, tmp_path / "again.ckpt"))):
        assert pointer.decide(known.with_memory(None), system).margins_db is None
    assert Pointer("queues").decide(known.with_memory(None), system).margins_db is not None


def test_a_checkpoint_of_format_3_still_makes_its_picks():
    """Never regenerate this fixture. It has offsets, and makes a forecast."""
    path = FIXTURES / "checkpoint3"
    scenario = sounded(20)
    scenario = replace(scenario, source=replace(SOURCE, channels=scenario.source.channels))
    arrays = compare({"a": Pointer(path / "best.ckpt")}, scenario, drops=1, backend="torch").arrays
    assert arrays["a.users"].flatten().tolist() == np.loadtxt(path / "picks.txt", int).tolist()


def test_the_interference_is_read_where_it_exists_and_is_zero_elsewhere():
    fields, system = ["sent", "user_interference_db"], replace(SOURCE.system, users=6)
    source = mmlearn.DropSource(system, mmlearn.Sites(sites=1), "follow")
    cell = Cell(Scenario(source, slots=4, settling_slots=0))
    known, outcome = cell.step(Greedy()(cell.reset(), cell.system))
    assert Blank.arguments_for_training(known)["fields"] == fields
    sent = torch.zeros(3, 6).scatter(1, outcome.users[:, 0], 1)
    for drops, rise in ((known, known.user_interference_db), (known.only(["channel", "sent"]), 0)):
        features = mmlearn.UserState.of(drops, source.seen_system, fields).features
        torch.testing.assert_close(2 * features[..., 30], sent.asinh())
        torch.testing.assert_close(2 * features[..., 32], (rise + 0 * sent).asinh())
    assert known.user_interference_db.any()


def test_adapting_a_network_without_offsets_is_noted():
    notes = compare({"a": Pointer(adapt=True)}, Scenario(SOURCE), drops=2).notes
    assert any("adapt=true has no effect" in note for note in notes)


@pytest.mark.slow
def test_evolution_keeps_what_it_finds_and_resumes_to_the_same_offsets(tmp_path):
    class Interrupts(Callback):
        armed = True

        def on_train_batch_start(self, trainer, module, batch, index):
            if Interrupts.armed and module.steps_done == 3:
                raise RuntimeError("cut off")

    with pytest.raises(RuntimeError, match="cut off"):
        evolved(tmp_path / "broken", 6, callbacks=[Interrupts()])
    Interrupts.armed = False
    evolved(tmp_path / "broken", 6, callbacks=[Interrupts()])
    best = evolved(tmp_path / "whole", 6)
    resumed, whole = (
        read_checkpoint(tmp_path / name / "checkpoints/last.ckpt")["policy"]
        for name in ("broken", "whole")
    )
    torch.testing.assert_close(resumed, whole, rtol=0, atol=0)
    assert whole["searched_offsets"].any() and not whole["level"].any()

    rivals = {"kept": Pointer(best.checkpoint, policy=Blank), "start": pointer_of(Blank())}
    kept, start = compare(rivals, CELL, drops=20).rows
    assert kept["mean_sum_rate"] > 1.2 * start["mean_sum_rate"]
    curves = EventAccumulator(str(tmp_path / "whole/tensorboard")).Reload()
    assert [event.step for event in curves.Scalars("validation/sum_rate/Blank")] == [0, 2, 4, 6]
    assert [tag for tag in curves.Tags()["scalars"] if "train/" in tag] == ["train/level/sum_rate"]


@pytest.mark.slow
def test_evolution_gives_the_same_with_workers_and_keeps_a_limit_on_any_metric(tmp_path):
    aim = {"objective": "rate_p5", "constraints": {"scheduled": 3}, "slots": 4}
    one, two = (
        evolved(tmp_path / str(n), 2, replace(CELL, **aim), Evolution(workers=n)) for n in (1, 2)
    )
    last = [read_checkpoint(tmp_path / f"{n}/checkpoints/last.ckpt")["policy"] for n in (1, 2)]
    torch.testing.assert_close(*last, rtol=0, atol=0)
    assert (
        last[0]["searched_offsets"].any()
        and one.network.tuned_offsets() == two.network.tuned_offsets()
    )


@pytest.mark.slow
def test_training_goes_on_from_offsets_that_were_found(tmp_path):
    found = evolved(tmp_path / "first", 4)
    evolved(tmp_path / "more", 1, loss=Evolution(step=0.001), start_from=found.checkpoint)
    later = Pointer(tmp_path / "more/checkpoints/last.ckpt", policy=Blank).network.tuned_offsets()
    assert later == pytest.approx(found.network.tuned_offsets(), abs=0.02) and max(later) > 0.2

    state = mmlearn.UserState.of(Cell(CELL).reset(), SOURCE.system)
    brief = {"max_steps": 1, "learning_rate": 0.0, "references": {}, "progress": False}
    options = {"loss": mmlearn.EpisodePPO(epochs=1, parts=1), "start_from": found.checkpoint}
    by_ppo = mmlearn.train(Blank, CELL, output_dir=tmp_path / "ppo", **options, **brief)
    assert by_ppo.network.outputs_with_offsets(state).equal(
        found.network.outputs_with_offsets(state)
    )


@pytest.mark.parametrize(
    "policy, options, message",
    [
        (mmlearn.PointerNetwork, {}, "offsets of a UserNetwork"),
        (Blank, {"reward": lambda batch, users: users.sum(-1)}, "takes no reward"),
        (Blank, {"vary": {"system": {"bits": [1, 2]}}}, "one cell"),
    ],
)
def test_what_evolution_cannot_do_is_refused(policy, options, message, tmp_path):
    with pytest.raises(InputError, match=message):
        mmlearn.train(policy, CELL, loss=Evolution(), output_dir=tmp_path, **options)


@pytest.mark.slow
def test_a_network_that_the_command_evolved_exports_with_the_fields_of_its_cell(tmp_path):
    keys = "recipe=evolution start_from=battery policy.powers=true slots=16 settling_slots=0"
    train(tmp_path / "run", *keys.split(), "traffic=packets", "trainer.max_steps=1", FEW)
    weights = str(tmp_path / "run/checkpoints/last.ckpt")
    export.main([str(tmp_path / "net.pt2"), "--checkpoint", weights])
    program = torch.export.load(tmp_path / "net.pt2").module()

    source, traffic = small_source(precision="single", scheduled=2), mmlearn.Packets(rate_mbps=900)
    scenario = replace(CELL, source=source, traffic=traffic, slots=16)
    cell, pointer, own = Cell(scenario, range(5)), Pointer(weights), {}
    known, sent = cell.reset(), 0
    while not cell.done:
        *names, _ = export.fields_read_by(pointer.network, known.held_fields)
        fields = {name: known.get(name).float() for name in names}
        fields["mean_throughput"] = mean_throughput(known.with_memory(own))
        found = program(torch.view_as_real(known.channel), fields)
        decision = pointer.decide(known, cell.system)
        assert found["users"].equal(decision.users)
        torch.testing.assert_close(found["power_db"], decision.power_db)
        known, sent = cell.step(decision)[0], sent + (decision.users >= 0).sum()
    assert sent > 50 and any(pointer.network.tuned_offsets())


def test_an_export_over_time_asks_for_the_fields_that_it_cannot_know():
    export_with = partial(mmlearn.export_pointer, Pointer("battery"), SOURCE.system)
    with pytest.raises(InputError, match="--fields"):
        export_with()
    with pytest.raises(InputError, match="needs the fields headroom_db"):
        export_with(["backlog"])
