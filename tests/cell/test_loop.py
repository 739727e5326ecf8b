import numpy as np
import pytest
import torch

from baselines import Greedy
from mmlearn import (
    Cell,
    InputError,
    InputWarning,
    Pointer,
    ProportionalFair,
    Scenario,
    Scheduler,
    Tuned,
    compare,
)
from tests import literal
from tests.helpers import SMALL, small_source

FAIR = Scenario(small_source(), fairness=ProportionalFair(slots=5, window=3), settling_slots=0)


class LeastServed(Scheduler):
    """Serves those who have had the least so far."""

    needs = ("delivered",)

    def __init__(self, most=256):
        self.most = most

    def batch_size(self, system):
        return self.most

    def schedule(self, drops, system):
        assert bool(drops.memory) == (drops.slot > 0)
        history = drops.memory.setdefault("history", [])
        history.append(drops.delivered)
        return sum(history).argsort(dim=1, stable=True)[:, : system.scheduled]


def test_a_cell_driven_by_hand_is_the_literal_loop_and_the_comparison():
    cell, average = Cell(FAIR, drops=[3]), np.zeros(14)
    known, total = cell.reset(), 0
    while not cell.done:
        channel = FAIR.source.draw([3], slot=cell.slot).channel[0].numpy()
        assert known.weights[0].numpy() == pytest.approx(1 / np.maximum(average, 1e-3))
        known, outcome = cell.step(Greedy().decide(known, SMALL))
        users, delivered = outcome.users[0, 0].numpy(), np.zeros(14)
        delivered[users] = literal.zf_rates(channel[users], SMALL.snr, SMALL.distortion)
        assert known.delivered[0].numpy() == pytest.approx(delivered)
        average, total = average + (delivered - average) / 3, total + delivered.sum() / 5
    assert cell.figures()["sum_rate"].item() == pytest.approx(total)
    assert compare({"g": Greedy()}, FAIR, drops=4).arrays["g.sum_rate"][3] == pytest.approx(total)


def test_a_cell_refuses_a_bad_decision_and_a_step_past_its_end():
    cell = Cell(Scenario(small_source()))
    cell.reset()
    with pytest.raises(InputError, match="duplicate"):
        cell.step(torch.tensor([[1, 1, 2, 3]]))
    cell.step(torch.tensor([[0, 1, 2, 3]]))
    with pytest.raises(InputError, match="call reset"):
        cell.step(torch.tensor([[0, 1, 2, 3]]))


def test_memory_belongs_to_one_scheduler_on_one_drop_however_it_is_batched():
    one = LeastServed()
    rivals = {"a": one, "b": one, "split": LeastServed(2), "tuned": Tuned(one, 0, limit=4)}
    result = compare(rivals, FAIR, drops=5)
    users = result.arrays["a.users"]
    assert users[0, :3].tolist() == np.arange(12).reshape(3, 4).tolist()
    assert len({row.tobytes() for row in users}) > 1 and "changed its own" not in str(result)
    assert all((result.arrays[f"{name}.users"] == users).all() for name in rivals)


@pytest.mark.parametrize("wrap", [lambda s: s, lambda s: Tuned(s, 0, limit=4)])
@pytest.mark.parametrize(
    "state, change",
    [
        (lambda: 0, lambda s: setattr(s, "state", s.state + 1)),
        (list, lambda s: s.state.append(1)),
        (lambda: torch.zeros(3), lambda s: s.state.add_(1)),
        (np.random.default_rng, lambda s: s.state.random()),
    ],
)
def test_state_on_the_scheduler_is_warned_of(wrap, state, change):
    class Keeps(Scheduler):
        def schedule(self, drops, system):
            change(self)
            return torch.arange(4).expand(len(drops), -1)

    scheduler = Keeps()
    scheduler.state, scheduler.setting, scheduler.rule = state(), torch.ones(2), lambda: 1
    with pytest.warns(InputWarning, match="mine changed its own state while"):
        result = compare({"mine": wrap(scheduler)}, FAIR, drops=2)
    assert "drops.memory" in result.notes[-1]


def test_what_our_own_schedulers_cache_is_no_state():
    class Mine(Pointer):
        pass

    assert not compare({"mine": Mine()}, FAIR, drops=2).notes
