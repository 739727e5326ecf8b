import pytest
import torch

from baselines import CSS, Greedy
from mmlearn import (
    CandidateRates,
    Decision,
    Drops,
    InputError,
    Pointer,
    Scenario,
    Scheduler,
    System,
    Tuned,
    check_scheduler,
    compare,
)
from mmlearn.policy.networks.pointer import PointerNetwork
from mmlearn.scheduling.scheduler import on_backend
from tests.helpers import SMALL, perturbed, saved, small_source


class Answers(Scheduler):
    def __init__(self, answer, needs=("channel",)):
        self.answer, self.needs = answer, needs

    def schedule(self, drops, system):
        return self.answer(drops)


@pytest.mark.parametrize(
    "answer, message",
    [
        (torch.tensor([[0, 1, 2, 14]]), "user 14, outside the range"),
        (torch.tensor([[0, 1, 2, -2]]), "user -2, outside the range"),
        (torch.tensor([[3, 1, -1, 3]]), "duplicate: user 3"),
        (torch.tensor([[0, 1, 2]]), "wrong count"),
        (torch.tensor([[0.0, 1, 2, 3]]), "int64"),
        ([[0, 1, 2, 3]], "int64"),
        (Decision(torch.tensor([[0, 1, 2, 3]]), torch.arange(8)[None]), "'beamspace' must be"),
    ],
)
def test_a_bad_answer_is_refused_by_name(answer, message):
    with pytest.raises(InputError, match=f"Answers .*{message}"):
        Answers(lambda drops: answer)(small_source().draw([0]), SMALL)


def test_padding_may_repeat():
    answer = torch.tensor([[5, -1, -1, -1]])
    assert torch.equal(Answers(lambda drops: answer)(small_source().draw([0]), SMALL), answer)


def test_a_scheduler_cannot_read_what_it_did_not_declare():
    with pytest.raises(InputError, match="is 'channel' in its `needs`"):
        Answers(lambda drops: drops.channel, needs=("angles",))(small_source().draw([0]), SMALL)


def test_a_channel_must_fit_the_system():
    with pytest.raises(InputError, match=r"\[drops, 200, 40\]"):
        Answers(None)(Drops(channel=torch.zeros(1, 40, 200, dtype=torch.complex64)), System())


@pytest.mark.filterwarnings("ignore:mmlearn never calls")
@pytest.mark.parametrize("name", ["backend", "warm_up", "backend_for", "adapted_to"])
@pytest.mark.parametrize("value", ["numpy", 10, None, lambda self: 1 / 0])
def test_a_users_attribute_may_have_one_of_our_later_names(name, value):
    def schedule(self, drops, system):
        assert callable(value) or getattr(self, name) == value
        return drops.channel.abs().sum(-1).topk(system.scheduled).indices

    mine = type("Mine", (Scheduler,), {name: value, "schedule": schedule})()
    if not callable(value):
        setattr(mine, name, value)
    check_scheduler(mine)
    rivals = {"mine": mine, "tuned": Tuned(mine, 0, limit=4, stop=False)}
    rows = compare(rivals, Scenario(small_source()), drops=2, backend="torch").rows
    assert rows[0]["mean_sum_rate"] == rows[1]["mean_sum_rate"] and rows[0]["backend"] == "torch"
    assert rows[0]["parameters"] == ({name: value} if isinstance(value, str | int) else {})


@pytest.mark.parametrize("precision", ["single", "double"])
def test_a_network_can_be_assigned_to_a_pointer(tmp_path, precision):
    drops, network = small_source(precision=precision).draw(range(16)), perturbed(PointerNetwork())
    pointer = Pointer()
    shipped = pointer(drops, SMALL)
    pointer.network = network
    expected = Pointer(saved(network, tmp_path / "net.ckpt"))(drops, SMALL)
    assert pointer(drops, SMALL).equal(expected) and not expected.equal(shipped)


@pytest.mark.parametrize("backend", ["torch", "compiled"])
@pytest.mark.parametrize("field", ["channel", "weights"])
@pytest.mark.parametrize("scheduler", [Greedy(), CSS(0.3, 1, 1), Pointer()])
def test_nan_is_refused_on_both_back_ends(backend, field, scheduler):
    channel = small_source(precision="single").draw(range(2)).channel
    fields = {"channel": channel, "weights": torch.ones(2, 14)}
    fields[field][1, 5] = torch.nan
    with pytest.raises(InputError, match=rf"{field} holds NaN or infinity, first at \[1, 5"):
        on_backend(scheduler, backend)(Drops(**fields), SMALL)
    with pytest.raises(InputError, match=f"{field} holds NaN"):
        CandidateRates(channel, 1.0, 0.1, weights=fields["weights"], backend=backend)
