"""A user's metric cannot harm a run, is never taken for one of ours, and loses no result."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch

import mmlearn
from baselines import Greedy, RoundRobin
from mmlearn import Cell, Files, InputError, InputWarning, Metric, Mixed, Packets, Scenario, compare
from mmlearn.cell.queues import Queues
from mmlearn.cell.rehearsal import taking_turns
from tests.helpers import small_source

SOURCE = small_source(bandwidth_hz=2e7)
RULES = {"a": mmlearn.Prioritised(Greedy()), "b": RoundRobin()}
BUSY = Packets(rate_mbps=20, per_second=4000, budget_ms=0.5)


def test_a_metric_that_changes_all_it_is_shown_changes_nothing():
    class Vandal(Metric):
        def in_slot(self, outcome, memory):
            for value in vars(outcome).values():
                if torch.is_tensor(value):
                    value.numpy()[...] = 0

        def over_slots(self, totals):
            queues = totals.queues
            for value in (queues.late, queues.counted, queues.sizes, queues.sent, queues.offered):
                value.zero_()
            return totals.user_goodput.zero_().sum(1)

    class Declaring(Packets):
        def declared_metrics(self):
            return [Vandal(), *super().declared_metrics()]

    scenario = Scenario(SOURCE, traffic=BUSY, link=mmlearn.MCSLink(step_db=1), slots=12)
    clean = compare(RULES, scenario, drops=3).arrays
    changed = replace(scenario, traffic=Declaring(**vars(BUSY)), objective="late_share")
    arrays = compare(RULES, changed, drops=3).arrays
    np.testing.assert_equal({name: arrays[name] for name in clean}, clean)


@pytest.mark.parametrize("method", ["in_slot", "over_slots"])
def test_a_mean_over_the_wrong_axis_is_refused_where_its_shape_fits_by_chance(method, tmp_path):
    wrong = {
        "in_slot": lambda self, outcome, memory: outcome.delivered.mean(0),
        "over_slots": lambda self, totals: totals.user_goodput.mean(0),
    }
    scenario = Scenario(
        SOURCE, slots=9, metrics=[type("Idle", (Metric,), {method: wrong[method]})()]
    )
    for start in (
        lambda: compare(RULES, scenario, drops=7),
        lambda: mmlearn.VectorCellEnv(scenario, 14),
    ):
        with pytest.raises(InputError, match=f"Idle.{method}"):
            start()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["late_share", "queue_growth", "block_error_rate"])
def test_a_metric_with_one_of_our_names_keeps_its_own_words(name, tmp_path):
    class Mine(Metric):
        heading, unit = "in time", "users"

        def in_slot(self, outcome, memory):
            return (outcome.users >= 0).sum((1, 2))

    Mine.name = name
    result = compare({"a": RoundRobin()}, Scenario(SOURCE, slots=4, metrics=[Mine()]), drops=3)
    assert "in time (users)" in str(result) and "400" not in str(result)
    assert "Jain" in str(result) and not result.notes
    assert "{in time" in (result.save(tmp_path) / "results.tex").read_text()


def test_a_metric_of_a_class_sees_a_cell_of_that_class_alone():
    class Sent(Metric):
        name = "sent"

        def in_slot(self, outcome, memory):
            assert outcome.system.users == outcome.delivered.shape[1] > outcome.users.max()
            memory["last"] = outcome.delivered
            return outcome.over_the_band(outcome.arrived)

        def offered_fields(self, memory, system):
            return {"last": memory.get("last", 0)}

    class Bulk(mmlearn.FullBuffer):
        def declared_metrics(self):
            return [Sent()]

    cell = Cell(Scenario(SOURCE, traffic=Mixed({"a": BUSY, "b": Bulk()}), slots=6), range(3))
    known = cell.reset()
    while not cell.done:
        known, outcome = cell.step(RoundRobin()(known, cell.system))
        assert known.b_last.equal(outcome.delivered * (torch.arange(14) >= 7))
    figures = cell.figures()
    torch.testing.assert_close(figures["b_sent"], figures["b_goodput"], rtol=1e-3, atol=0)


def test_a_class_whose_queues_grow_is_named():
    light, heavy = Files(rate_mbps=1, megabytes=1e-5), Files(rate_mbps=200, megabytes=0.002)
    scenario = Scenario(SOURCE, traffic=Mixed({"light": light, "heavy": heavy}), slots=60)
    with pytest.warns(InputWarning, match="in the class heavy, the queues were still growing"):
        compare({"a": RoundRobin()}, scenario, drops=6)


def test_a_metric_that_needs_the_whole_drop_loses_no_result():
    class Worst(Metric):
        name, keeps_slots = "worst", True

        def in_slot(self, outcome, memory):
            return outcome.delivered.sum(1)

        def over_slots(self, totals):
            return totals.each_slot.unfold(0, 12, 1).mean(-1).amin(0)

    scenario = Scenario(SOURCE, slots=12, metrics=[Worst()], objective="worst")
    row = compare(RULES, scenario, drops=3).rows[0]
    assert row["mean_worst"] == pytest.approx(row["mean_goodput"])


def test_a_check_that_fails_after_the_run_is_a_warning():
    class Touchy(Metric):
        def in_slot(self, outcome, memory):
            return outcome.delivered.sum(1)

        def warning_if_surely_above(self, value):
            raise KeyError("typo")

    with pytest.warns(InputWarning, match="could not be checked: KeyError"):
        assert compare(RULES, Scenario(SOURCE, metrics=[Touchy()]), drops=3).rows[0]["mean_Touchy"]


def test_an_odd_number_of_slots_is_no_drift():
    class Total(Metric):
        keeps_slots = True

        def in_slot(self, outcome, memory):
            return (outcome.users >= 0).sum((1, 2))

        def over_slots(self, totals):
            return totals.each_slot.sum(0)

    cell = Cell(Scenario(SOURCE, slots=7, metrics=[Total()], objective="Total"), range(2))
    list(taking_turns(cell))
    assert cell.drift().tolist() == [[0, 0]]


class Repeats(Metric):
    """NaN for a scheduler that does not serve user 0 first."""

    def in_slot(self, outcome, memory):
        return 0 / (outcome.users[:, 0, 0] == 0)


def test_a_late_nan_is_left_out_with_a_warning_and_names_its_metric_in_a_reward(tmp_path):
    scenario = Scenario(SOURCE, metrics=[Repeats()], objective="Repeats")
    with pytest.warns(InputWarning, match=r"Repeats is NaN .*\(2 under a\)"):
        result = compare({"a": Greedy(), "b": RoundRobin()}, scenario, drops=2)
    assert "mean_Repeats" not in result.rows[0] and result.rows[0]["best"] == "b"
    assert mmlearn.read_results(result.save(tmp_path))["results"][0]["mean_sum_rate"] > 0
    cell = Cell(replace(scenario, slots=4))
    with pytest.raises(InputError, match="the metric Repeats is NaN"):
        for _ in taking_turns(cell):
            cell.merit_so_far()


SPARSE = Scenario(SOURCE, traffic=Packets(rate_mbps=1, per_second=40, budget_ms=0.5), slots=20)


def test_drops_without_packets_are_left_out_for_everyone():
    result = compare({"a": mmlearn.Prioritised(Greedy(), "exp_rule"), "b": Greedy()}, SPARSE)
    cell = Cell(SPARSE, range(32))
    cell.reset()
    empty = ~cell.queues.counted.flatten(1).any(1).numpy()
    assert 0 < empty.sum() < 29 and f"{empty.sum()} of 32 drops had no packet" in str(result)
    packets = cell.queues.counted.sum((1, 2)).numpy()[~empty]
    for name, row in zip("ab", result.rows, strict=True):
        late = result.arrays[f"{name}.late_share"]
        assert (np.isnan(late) == empty).all()
        assert row["mean_late_share"] == pytest.approx(np.average(late[~empty], weights=packets))


def test_drops_without_packets_end_no_training(tmp_path):
    sizes = {"max_steps": 2, "drops_per_step": 16, "episode_slots": 20, "validation_drops": 16}
    options = {"loss": mmlearn.EpisodePPO(), "references": {}, "progress": False}
    mmlearn.train(mmlearn.PriorityNetwork, SPARSE, output_dir=tmp_path, **sizes, **options)
    assert 0 < torch.load(tmp_path / "checkpoints/best.ckpt")["training"]["validation_rate"] <= 1


@pytest.mark.parametrize("traffic", [BUSY, Files(rate_mbps=30, megabytes=3e-4)])
@pytest.mark.parametrize("mixed", [False, True])
def test_a_reward_is_a_running_sum_that_reads_no_other_packets(traffic, mixed, monkeypatch):
    traffic = Mixed({"a": traffic, "b": BUSY}) if mixed else traffic
    cell = Cell(Scenario(SOURCE, traffic=traffic, slots=24, settling_slots=3), range(3))
    for slot in taking_turns(cell):
        if cell.done or slot.slot % 5 == 3:
            continue
        queues = cell.queues.counting(users=range(7 if mixed else 14))
        paid = (queues.counted[:, :, None] & queues.finished()).double()
        each = queues.sizes[:, :, None] / (125 * queues.delays()).clamp_min(1)
        each = -queues.late.double() if "late" in cell.scenario.objective else each
        expected = (each * paid).sum((1, 2, 3)) / queues.counted.sum((1, 2))
        with monkeypatch.context() as patch:
            patch.setattr(Queues, "_leavings", None)
            torch.testing.assert_close(cell.merit_so_far()[0], expected)
    assert expected.abs().min() > 0


class Capture(mmlearn.Traffic):
    """A minute of bursts, ten a second."""

    times = (np.arange(600)[:, None] / 10 + np.arange(30) * 15e-6).ravel()

    def __init__(self, latest_start=0):
        self.latest_start = latest_start

    def arrivals(self, user, seconds, rng):
        return self.times + rng.uniform(0, self.latest_start), np.full(len(self.times), 1000)


def test_one_capture_for_all_users_is_warned_of_and_a_long_one_is_not():
    def warned(traffic):
        with warnings.catch_warnings(action="ignore"):
            scenario = Scenario(SOURCE, traffic=traffic, slots=40, settling_slots=0)
            return " ".join(compare({"a": RoundRobin()}, scenario, drops=2).notes)

    assert "the same times" in warned(Capture()) and "in seconds" not in warned(Capture())
    assert "the same times" not in warned(Capture(latest_start=0.004))

    class Looped(mmlearn.Traffic):
        """Its times are whole milliseconds, so all users list the same first and last one."""

        def arrivals(self, user, seconds, rng):
            stamps = np.random.default_rng(0).integers(0, 50, 5000)
            return (stamps + rng.integers(50)) % 50 / 1e3, np.full(5000, 120_000)

    assert "the same times" not in warned(Looped())


def test_satisfied_users_are_not_reported_below_a_hundred_packets_each():
    def compared(per_second, **settings):
        traffic = Mixed({"video": replace(BUSY, per_second=per_second)})
        scenario = Scenario(SOURCE, traffic=traffic, slots=20, settling_slots=0, **settings)
        return compare({"a": RoundRobin()}, scenario, drops=1)

    few, enough = compared(40_000), compared(55_000)
    assert "video_satisfied_share is not reported: it needs 100 packets" in str(few)
    assert "mean_video_satisfied_share" in enough.rows[0].keys() - few.rows[0].keys()
    for use in (
        {"objective": "video_satisfied_share"},
        {"constraints": {"video_satisfied_share": 0.9}},
    ):
        with pytest.raises(InputError, match=r"cannot be the objective .* Raise slots"):
            compared(40_000, **use)


def test_the_trace_has_the_standard_s_mcs_indices():
    """In table 1, MCS 16 is 16-QAM at 658 / 1024, and MCS 17 is 64-QAM at 438 / 1024."""
    scenario = Scenario(SOURCE, link=mmlearn.MCSLink(table=1, step_db=0), slots=20)
    seen = {}
    for slot in taking_turns(Cell(scenario, range(32))):
        sent = slot.arrived > 0
        seen |= dict(zip(slot.mcs[sent].tolist(), slot.arrived[sent].tolist(), strict=True))
    assert seen[16] == 4 * 658 / 1024 and seen.get(17) in (None, 6 * 438 / 1024)
