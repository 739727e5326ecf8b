"""A scenario's values are plain, and what a user writes in a part takes effect or is refused."""

import copy
import inspect
import io
import pickle
import re
from dataclasses import dataclass, replace

import numpy as np
import pytest
import torch
import yaml

import mmlearn
from baselines import Greedy, RoundRobin
from mmlearn import Cell, InputError, MCSLink, PowerModel, ProportionalFair, Scenario, compare
from mmlearn.cell.rehearsal import taking_turns
from mmlearn.evaluation.plan import ComparisonPlan
from tests.helpers import small_source

SOURCE = small_source()
FAIR = Scenario(SOURCE, fairness=ProportionalFair(slots=6), settling_slots=0)


def row(scenario, **options):
    return compare({"a": Greedy()}, scenario, drops=3, **options).rows[0]


def test_the_values_are_plain():
    scenario = Scenario(SOURCE, slots=np.int64(5))
    values = {"slots": scenario.slots, "objective": scenario.objective}
    torch.save(values, file := io.BytesIO())
    assert torch.load(io.BytesIO(file.getvalue())) == yaml.safe_load(yaml.safe_dump(values))
    assert values == {"slots": 5, "objective": "sum_rate"}


@pytest.mark.parametrize("made", [FAIR, replace(FAIR, slots=6, objective="rate_p5"), PowerModel()])
def test_every_way_to_copy_gives_an_equal_object(made):
    getattr(made, "all_metrics", None)
    copies = [replace(made), copy.deepcopy(made)]
    assert all(each == made for each in (*copies, pickle.loads(pickle.dumps(made))))


def test_scenarios_that_run_differently_are_not_equal():
    given = replace(FAIR, slots=6)
    assert [ComparisonPlan({"a": Greedy()}, s).drops for s in (FAIR, given)] == [1000, 32]
    assert given != FAIR and replace(given, slots=None) == FAIR
    assert PowerModel() != PowerModel(bandwidth_hz=1e9)


def test_a_value_that_is_given_stays_even_if_it_was_the_usual_one():
    plain = Scenario(SOURCE)
    assert replace(plain, link=MCSLink()).objective == "goodput"
    assert replace(plain, link=MCSLink(), objective=plain.objective).objective == "sum_rate"
    assert replace(FAIR, fairness=mmlearn.SumRate(), slots=FAIR.slots).slots == 6


def test_the_metrics_are_worked_out_once():
    asked = []

    class Counting(mmlearn.ShannonLink):
        def declared_metrics(self):
            asked.append(self)
            return []

    cell = Cell(Scenario(SOURCE, link=Counting(), slots=3))
    asked.clear()
    for _ in taking_turns(cell):
        cell.merit_so_far()
    assert not asked


@pytest.mark.parametrize("csi", [mmlearn.PerfectCSI(), mmlearn.NoisyCSI(), mmlearn.PilotCSI()])
def test_a_csi_that_suits_every_link_does_and_is_not_tried(csi, monkeypatch):
    source = small_source(mmlearn.GeometricChannels(speed_kmh=3))
    with monkeypatch.context() as patch:
        patch.setattr(Scenario, "first_slot", None)
        scenario = Scenario(source, csi, link=mmlearn.RobustLink())
    assert csi.hands_over_the_truth or "channel_variance" in scenario.probe()
    blind = type("Blind", (type(csi),), {"observe": lambda self, drops: drops.only(())})
    with pytest.raises(InputError, match="needs an estimate"):
        replace(scenario, csi=blind())


@pytest.mark.parametrize(
    "name",
    ["Cell", "Scenario", "Channels", "CSI", "Air", "Scoring", "Link", "Traffic", "Metric", "Sites"],
)
def test_the_example_in_a_docstring_runs(name):
    (example,) = re.findall(r"```python\n(.*?)```", inspect.getdoc(getattr(mmlearn, name)), re.S)
    assert "assert" in example
    exec(example, {"__name__": "example"})


def test_blocks_unpack_into_seven():
    assert [*mmlearn.Blocks(*range(10))] == [*range(7)]


def test_a_fairness_gets_an_axis_for_the_schedulers():
    @dataclass(frozen=True, kw_only=True)
    class Worst(ProportionalFair):
        def weights(self, average):
            return super().weights(average[:, :, :])

        def figures(self, throughput):
            return {"worst": throughput.amin(2)}

    rules = {"a": Greedy(), "b": RoundRobin()}
    arrays = compare(rules, Scenario(SOURCE, fairness=Worst(slots=8)), drops=3).arrays
    for name in rules:
        assert arrays[f"{name}.worst"] == pytest.approx(arrays[f"{name}.user_goodput"].min(1))


@pytest.mark.parametrize("name", ["channel", "chanel", "mine"])
def test_a_field_cannot_be_assigned(name):
    drops = SOURCE.draw([0]).with_field("mine", torch.zeros(1, 14))
    with pytest.raises(AttributeError, match="replace"):
        setattr(drops, name, drops.channel)


def test_a_changed_shannon_link_counts_and_cannot_change_the_sum_rate():
    class Halving(mmlearn.ShannonLink):
        def send(self, blocks):
            return blocks.rates.div_(2)

    found = row(Scenario(SOURCE, link=Halving()))
    assert found["objective"] == "goodput"
    assert 2 * found["mean_goodput"] == pytest.approx(row(Scenario(SOURCE))["mean_sum_rate"])
    assert 2 * found["mean_goodput"] == pytest.approx(found["mean_sum_rate"])


def test_a_scheduler_that_works_in_place_changes_nobody_s_channel():
    class Normalising(mmlearn.Scheduler):
        def schedule(self, drops, system):
            drops.channel.div_(drops.channel.norm(dim=-1, keepdim=True))
            return Greedy()(drops, system)

    rows = compare({"own": Normalising(), "a": Greedy()}, Scenario(SOURCE), drops=3).rows
    assert rows[1]["mean_sum_rate"] == pytest.approx(row(Scenario(SOURCE))["mean_sum_rate"])


def test_the_link_expects_what_a_scoring_s_closed_form_gives():
    class Half(mmlearn.Scoring):
        def score(self, channel, drops, system):
            return mmlearn.Score(mmlearn.AQNMScoring().score(channel, drops, system).rates / 2)

    class Modest(mmlearn.AQNMScoring):
        def closed_form(self):
            return Half()

    source = small_source(precision="single")
    slot = next(taking_turns(Cell(Scenario(source, scoring=Modest(), link=MCSLink()))))
    torch.testing.assert_close(2 * slot.expected_rates, slot.rates, rtol=1e-3, atol=1e-3)


def test_a_full_buffer_with_arrivals_of_its_own_has_queues():
    class Once(mmlearn.FullBuffer):
        def arrivals(self, user, seconds, rng):
            return [0], [1]

    found = row(Scenario(SOURCE, traffic=Once(), slots=10, settling_slots=0))
    assert found["mean_goodput"] == pytest.approx(14 / (10 * 125_000), rel=0.1)


def test_settings_that_would_be_ignored_are_refused():
    class Light(mmlearn.Packets):
        rate_mbps = 1

    class Urgent(mmlearn.Mixed):
        budget_ms = 1

    with pytest.raises(InputError, match="Light sets rate_mbps"):
        Scenario(SOURCE, traffic=mmlearn.Mixed({"a": Light()}), slots=40)
    with pytest.raises(InputError, match="give those to its classes"):
        Urgent({"a": mmlearn.Files()})


def test_a_link_s_small_constant_is_searched_within_its_limits():
    tried = set()

    class Picky(mmlearn.Link):
        adapts = False

        def tuning_grid(self):
            return {"x": mmlearn.Choices([1e-4], spread=1e-4, limits=(1.5e-5, 4e-4))}

        def send(self, blocks):
            tried.update(blocks.settings["x"].flatten().tolist())
            return blocks.rates / (1 + (blocks.settings["x"] / 2e-4 - 1).abs())

    best = row(Scenario(SOURCE, link=Picky()), tuning_drops=4)["parameters"]["x"]
    assert best == pytest.approx(2e-4, rel=0.3) and len(tried) > 8 and min(tried) > 1.49e-5


@pytest.mark.parametrize(
    "make",
    [
        lambda: Scenario(
            small_source(users=2000), traffic=mmlearn.Packets(per_second=1e5), slots=10_000
        ),
        lambda: Scenario(SOURCE, traffic=mmlearn.Files(rate_mbps=1e6, megabytes=1e-5), slots=20),
        lambda: row(Scenario(SOURCE, traffic=mmlearn.Packets(), slots=40), tuning_drops=10**10),
        lambda: Cell(
            Scenario(SOURCE, traffic=mmlearn.Packets(per_second=1e5), slots=250_000), range(999)
        ).reset(),
    ],
)
def test_what_cannot_fit_is_refused(make):
    with pytest.raises(InputError, match=r"past (the|this process's) limit"):
        make()
