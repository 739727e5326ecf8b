"""Wrappers compose in any order, or say why they cannot."""

import itertools
from dataclasses import replace

import pytest
import torch

import mmlearn
from baselines import Greedy, Index
from mmlearn import Cell, InputError, Pointer, Prioritised, Scenario, Scheduler, Tuned, compare
from mmlearn.policy.networks import PointerNetwork
from mmlearn.policy.shipped import shipped_checkpoint
from tests.helpers import saved, small_source, weights_given

CELL = Scenario(
    small_source(mmlearn.GeometricChannels(speed_kmh=30), precision="single", bandwidth_hz=2e7),
    mmlearn.SoundedCSI(period=4),
    link=mmlearn.MCSLink(step_db=0.3),
    traffic=mmlearn.Frames(rate_mbps=25, budget_ms=1, per_second=900),
    slots=14,
    settling_slots=0,
)
# Each wrapper, with one setting that must show in the picks.
LAYERS = {
    "tuned": lambda inner, high: Tuned(inner, 30 * high, limit=4, stop=False),
    "priority": lambda inner, high: Prioritised(inner, "earliest_deadline", sharpness=4 * high),
    "index": lambda inner, high: Index(inner, backoff_db=0, brevity=3 * high),
}


def picks(scheduler):
    cell, users = Cell(CELL, range(2)), []
    known, scheduler = cell.reset(), scheduler.adapted_to(CELL)
    while not cell.done:
        known, outcome = cell.step(scheduler.decide(known, cell.system))
        users.append(outcome.users)
    return torch.stack(users)


@pytest.mark.slow
@pytest.mark.parametrize("core", [Greedy(), Pointer(csi="sounded")], ids=["greedy", "pointer"])
@pytest.mark.parametrize("outer, inner", list(itertools.product(LAYERS, repeat=2)))
def test_in_every_ordered_pair_both_layers_count(outer, inner, core):
    def pair(outer_high, inner_high):
        return LAYERS[outer](LAYERS[inner](core, inner_high), outer_high)

    if outer == inner:
        with pytest.raises(InputError, match="already"):
            pair(0, 0)
        return
    plain = picks(pair(0, 0))
    assert not picks(pair(1, 0)).equal(plain) and not picks(pair(0, 1)).equal(plain)


@pytest.mark.slow
@pytest.mark.parametrize(
    "outer, inner", list(itertools.permutations([Tuned, Prioritised, Index], 2))
)
def test_every_ordered_pair_is_tuned_and_has_a_memory_for_each_layer(outer, inner):
    class Remembers(Greedy):
        def schedule(self, drops, system):
            assert drops.memory.get("delivered", 0) == drops.slot
            assert len(drops.memory) == (drops.slot > 0)
            drops.memory["delivered"] = drops.slot + 1
            return super().schedule(drops, system)

    short = replace(CELL, slots=4, traffic=mmlearn.FullBuffer())
    (row,) = compare({"a": outer(inner(Remembers()))}, short, drops=1, tuning_drops=1).rows
    both = {outer, inner} == {Tuned, Index}
    assert (
        "backoff_db" in row["parameters"] and ("scheduler.backoff_db" in row["parameters"]) == both
    )


def test_the_weights_of_two_layers_multiply():
    cell = Cell(CELL)
    known = cell.reset()
    for _ in range(10):
        known, _ = cell.step(Greedy()(known, cell.system))
    expected = (known.backlog * known.oldest_bits**-0.5)[known.backlog > 0]
    for wrap in (
        lambda core: Prioritised(Index(core, brevity=0.5), "max_weight"),
        lambda core: Index(Prioritised(core, "max_weight"), brevity=0.5),
    ):
        weights = weights_given(wrap, known, cell.system)[known.backlog > 0]
        torch.testing.assert_close(weights / weights.max(), expected / expected.max())


@pytest.mark.parametrize("core", [Index(), Pointer(csi="sounded")], ids=["index", "pointer"])
def test_a_priority_is_heeded(core):
    assert not picks(Prioritised(core, "max_weight")).equal(picks(Prioritised(core, "mlwdf")))


def test_a_network_that_makes_its_own_weights_says_so():
    wrapped = Prioritised(Tuned(Pointer(shipped_checkpoint("cell")), 0))
    result = compare({"a": wrapped, "g": Greedy()}, CELL, drops=1)
    assert "makes its own weights" in result.left_out["a"]
    with pytest.raises(InputError, match="makes its own weights"):
        picks(wrapped)


def test_each_layer_and_the_link_keep_their_own_settings():
    class Cautious(mmlearn.MCSLink):
        def tuning_grid(self):
            return {"margin_db": (40, 0)}

        def send(self, blocks):
            margins = blocks.settings["margin_db"].expand_as(blocks.rates)
            return super().send(replace(blocks, margins_db=margins))

    scenario = replace(CELL, slots=4, link=Cautious(step_db=0), traffic=mmlearn.FullBuffer())
    rivals = {"a": Tuned(Index(backoff_db=0, margin_db=7), 30), "g": Greedy()}
    layered, plain = (
        r["parameters"] for r in compare(rivals, scenario, drops=1, tuning_drops=1).rows
    )
    assert (layered["backoff_db"], layered["scheduler.backoff_db"]) == (30, 0)
    assert (layered["margin_db"], layered["link.margin_db"], plain["margin_db"]) == (7, 0, 0)


def test_seeds_know_a_checkpoint_within_any_wrapper(tmp_path):
    path = saved(PointerNetwork(width=2), tmp_path / "a.ckpt")
    with pytest.raises(InputError, match="same checkpoint"):
        mmlearn.Seeds([Tuned(Pointer(path)), Prioritised(Tuned(Pointer(path)))])


def test_a_wrapper_that_gives_weights_refuses_a_scheduler_that_takes_none():
    class Deaf(Scheduler):
        def schedule(self, drops, system):
            return torch.arange(4).expand(len(drops), -1)

    result = compare({"a": Prioritised(Tuned(Deaf(), 0)), "g": Greedy()}, CELL, drops=1)
    assert "Deaf does not have 'weights'" in result.left_out["a"]


def test_in_a_mix_the_exponential_rule_is_divided_by_the_budget():
    def frames(budget_ms):
        return mmlearn.Frames(rate_mbps=60, budget_ms=budget_ms, per_second=2000)

    cell = Cell(replace(CELL, traffic=mmlearn.Mixed({"a": frames(0.5), "b": frames(1.5)})))
    known = cell.reset()
    for _ in range(9):
        known, _ = cell.step(Greedy()(known, cell.system))
    waiting = known.backlog > 0
    budget = torch.where(known.traffic_class == 0, 4, 12)[waiting]
    a, wait, rate = 5 / budget, known.wait[waiting], known.served_rate[waiting].clamp_min(0.1)
    mean = (a * wait).mean()
    expected = a / rate * ((a * wait - mean) / (1 + mean.sqrt())).exp()
    weights = weights_given(lambda core: Prioritised(core, "exp_rule"), known, cell.system)[waiting]
    assert len(budget.unique()) == 2
    torch.testing.assert_close(weights / weights.max(), expected / expected.max())


def test_the_index_does_not_take_a_users_figure_for_ours_by_its_name():
    class Weakest(mmlearn.ProportionalFair):
        def figures(self, throughput):
            return {"sum_log_throughput": throughput.amin(-1)}

    def exponents(fairness):
        scenario = Scenario(CELL.source, fairness=fairness)
        known = Cell(scenario).reset()
        return Index().adapted_to(scenario).tuning_grid(known, CELL.source.system)["fairness"]

    assert max(exponents(mmlearn.ProportionalFair())) < 2 < max(exponents(Weakest()))
