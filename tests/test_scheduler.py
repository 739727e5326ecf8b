import pytest
import torch

from mmlearn import Decision, Drops, InputError, Scheduler, System
from tests.helpers import SMALL, small_source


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
