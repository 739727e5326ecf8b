import pickle
from dataclasses import dataclass

import pytest
import torch

from baselines import CSS, Greedy
from mmlearn import (
    CandidateRates,
    Decision,
    Drops,
    InputError,
    Pointer,
    Scheduler,
    System,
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


def test_a_decision_keeps_its_outputs_in_a_copy_and_takes_no_later_one():
    users, bits = torch.tensor([[0, 1]]), torch.ones(1, 8)
    decision = pickle.loads(pickle.dumps(Decision(users, bits=bits, power_db=-bits)))
    changed = decision.replace(users=users + 1, power_db=None)
    assert changed.users.tolist() == [[1, 2]] and changed.bits.equal(bits)
    assert changed.power_db is None and decision.power_db.equal(-bits)
    with pytest.raises(AttributeError):
        decision.tag = bits


def test_a_frozen_dataclass_can_be_tuned():
    @dataclass(frozen=True)
    class First(Scheduler):
        first: int | None = None

        def schedule(self, drops, system):
            return self.first + torch.arange(4).expand(len(drops), -1)

    assert First().with_tuned_values({"first": 3})(small_source().draw([0]), SMALL)[0, 0] == 3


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
