import numpy as np
import pytest
import torch

from baselines import SUS, Greedy
from mmlearn import (
    AQNMScoring,
    Choices,
    Decision,
    InputError,
    Link,
    ProportionalFair,
    Scenario,
    Scheduler,
    Scoring,
    compare,
)
from mmlearn.cell.scoring import BussgangScoring, Score, SymbolScoring
from mmlearn.scheduling.tuned import Tuned
from tests.helpers import small_source


class Place(Scheduler):
    """Serves the one user whose number is its setting, and counts the drops of each setting."""

    def __init__(self, settings):
        self.user, self.settings, self.seen = None, settings, np.zeros(settings, int)

    def tuning_grid(self, drops, system):
        return {"user": range(self.settings)}

    def schedule(self, drops, system):
        self.seen[self.user] += len(drops)
        return torch.full((len(drops), 1), self.user)


def tuned_user(rate, settings=2):
    """rate(user, noise) is what a user gets, where noise is +1 and -1 in turn over the drops."""

    class Scripted(Scoring):
        name = "scripted"

        def score(self, channel, drops, system):
            user = (channel[..., 0] == drops.channel[:, None, :, 0]).int().argmax(-1)
            noise = 1 - 2 * (torch.arange(len(user)) % 2)[:, None]
            return Score(rate(user.double(), noise)[..., None], {})

    scheduler, scenario = Place(settings), Scenario(small_source(scheduled=1), scoring=Scripted())
    (row,) = compare({"place": scheduler}, scenario, drops=1).rows
    return row["parameters"]["user"], scheduler.seen


@pytest.mark.parametrize(
    "gain, spread, chosen",
    [(0, 0, 0), (0.005, 1, 0), (0.005, 0, 1), (0.1, 10, 1), (-0.1, 0, 0)],
    ids=["equal", "tiny and unsure", "tiny but sure", "unsure but large", "worse"],
)
def test_the_cheaper_setting_wins_only_a_tie_that_costs_nothing_measurable(gain, spread, chosen):
    assert tuned_user(lambda user, noise: 50 + user * (gain + spread * noise))[0] == chosen


def test_only_settings_that_are_surely_behind_leave_early():
    def rate(user, noise):
        return 50 - (user - 5).abs() + 3 * noise * (user == 4)

    best, seen = tuned_user(rate, settings=10)
    assert best == 5 and seen[0] == 16 and 16 < seen[4] <= 128


def test_parameters_are_tuned_for_the_closed_form_of_the_scoring():
    source = small_source(bits=1, users=30, scheduled=6)
    drops, system = source.draw(range(16), "tuning"), source.system

    def tuned(scoring):
        scenario = Scenario(source, scoring=scoring)
        rivals = {"greedy": Tuned(Greedy(), limit=6, stop=False), "sus": SUS()}
        return [r["parameters"] for r in compare(rivals, scenario, drops=1, tuning_drops=16).rows]

    def real_rate(backoff_db):
        users = Tuned(Greedy(), backoff_db, stop=False)(drops, system)
        return BussgangScoring().set_rates(drops.channel, users, system).sum()

    best = max(Tuned(Greedy()).tuning_grid(drops, system)["backoff_db"], key=real_rate)
    real = tuned(BussgangScoring())
    assert real[0]["backoff_db"] == best
    assert real == tuned(SymbolScoring(symbols=100))

    class Contrary(BussgangScoring):
        def score(self, channel, drops, system):
            return Score(100 - super().score(channel, drops, system).rates, {})

    class Simulation(AQNMScoring):
        def closed_form(self):
            return Contrary()

    worst = min(Tuned(Greedy()).tuning_grid(drops, system)["backoff_db"], key=real_rate)
    assert tuned(Simulation())[0]["backoff_db"] == worst != best


@pytest.mark.parametrize("bits", [1, 3])
def test_stopping_never_loses_through_the_real_quantiser(bits):
    scenario = Scenario(small_source(bits=bits, scheduled=7), scoring=BussgangScoring())
    rivals = {"plain": Greedy(), "free": Tuned(Greedy(), 0, limit=7, stop=True)}
    arrays = compare(rivals, scenario, drops=40).arrays
    gain = arrays["free.sum_rate"] - arrays["plain.sum_rate"]
    assert gain.min() > -1e-9 and gain.max() > 0.1


@pytest.mark.parametrize(
    "options, slots, key",
    [
        ({"tuning_drops": 10**12}, 1, "tuning_drops=1000000000000"),
        ({"drops": 10**12}, 1, "drops=1000000000000"),
        ({"drops": 10}, 10**12, "fairness.slots"),
    ],
)
def test_work_that_cannot_fit_is_refused_at_once(options, slots, key):
    scenario = Scenario(small_source(), fairness=ProportionalFair(slots=slots), settling_slots=0)
    with pytest.raises(InputError, match=f"{key}.*memory"):
        compare({"sus": SUS()}, scenario, **options)


@pytest.mark.parametrize("spread, limit", [(10, 2), (0, 1)])
def test_serving_fewer_needs_a_clear_gain(spread, limit):
    class AloneGains(Scoring):
        name = "scripted"

        def score(self, channel, drops, system):
            present = (channel != 0).any(-1)
            count = present.sum(-1, keepdim=True)
            noise = 1 - 2 * (torch.arange(len(count)) % 2)[:, None, None]
            return Score(present * (50 + (count == 1) * (1.0 + spread * noise)) / count, {})

    scenario = Scenario(small_source(scheduled=2), scoring=AloneGains())
    rivals = {"tuned": Tuned(Greedy(), 0, stop=False)}
    (row,) = compare(rivals, scenario, drops=1, tuning_drops=8).rows
    assert row["parameters"]["limit"] == limit


def tuned_by(merit, grid, tuning_drops=2):
    """The row and the notes of a scheduler whose merit is that function of its settings."""

    class Dial(Scheduler):
        def tuning_grid(self, drops, system):
            return grid

        def schedule(self, drops, system):
            value = merit(**{key: getattr(self, key) for key in grid})
            margins = torch.full((len(drops), system.users), float(value))
            return Decision(torch.arange(4).expand(len(drops), -1), margins_db=margins)

    class Scripted(Link):
        def send(self, blocks):
            return 50 + blocks.margins_db.clamp_min(-49)

    scenario = Scenario(small_source(), link=Scripted())
    result = compare({"a": Dial()}, scenario, drops=1, tuning_drops=tuning_drops)
    return result.rows[0]["parameters"], result.notes


def test_tuning_goes_on_past_the_edge_of_a_grid_or_says_that_it_could_not():
    def near(best):
        return lambda x: -abs(x - best) / 10

    assert tuned_by(near(9), {"x": Choices((1, 2, 3), limits=(0, 99))}) == ({"x": 9}, [])
    assert tuned_by(near(9), {"x": Choices((1, 2, 3), limits=(0, 4))}) == ({"x": 4}, [])
    assert tuned_by(near(2), {"x": [1, 2, 3]}) == ({"x": 2}, [])
    for grid, best in (([1, 2, 3], 3), (Choices((1, 2, 3), limits=(0, 999)), 33)):
        parameters, (note,) = tuned_by(near(200), {"x": grid})
        assert parameters == {"x": best} and f"best x, {best}, is the last" in note


def test_a_risky_key_is_tuned_though_its_first_value_leaves_the_race_early():
    grid = {"x": Choices(range(7), risky=True)}
    assert tuned_by(lambda x: -abs(x - 4), grid, tuning_drops=32)[0] == {"x": 4}


def test_two_tuning_drops_get_two_more_to_prove_a_risky_gain():
    """The gain is 1 +- 0.3 in turn. Student's factor is 12.7 for two drops, and 3.2 for four."""

    class Risky(Place):
        def tuning_grid(self, drops, system):
            return {"user": Choices((0, 1), risky=True)}

    class Scripted(Scoring):
        def score(self, channel, drops, system):
            user = (channel[..., 0] == drops.channel[:, None, :, 0]).int().argmax(-1)
            noise = 1 - 2 * (torch.arange(len(user)) % 2)[:, None]
            return Score((5 + user * (1 + 0.3 * noise))[..., None])

    scenario = Scenario(small_source(scheduled=1), scoring=Scripted())
    (row,) = compare({"risky": Risky(2)}, scenario, drops=1, tuning_drops=2).rows
    assert row["parameters"]["user"] == 1


def test_constants_that_act_together_are_tuned_together():
    def ridge(x, y):
        """Moving either alone from (0, 0) loses."""
        return x + y - 1.2 * abs(x - y)

    apart = {key: Choices((0, -1, 1), turn=turn) for turn, key in enumerate("xy")}
    together = {key: Choices([0], spread=1) for key in "xy"}
    assert ridge(**tuned_by(ridge, apart)[0]) == 0 < 1 < ridge(**tuned_by(ridge, together)[0])
