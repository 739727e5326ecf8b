import pytest
import torch

from baselines import CSS, Chordal, Exhaustive, Greedy, Random
from mmlearn import Formula, InputError, Scheduler, System
from mmlearn.scheduling.conformance import check_scheduler
from mmlearn.scheduling.tuned import Tuned


class Ranking(Scheduler):
    uses = ("weights",)

    def __init__(self, scores):
        self.scores = scores

    def schedule(self, drops, system):
        return self.scores(drops, system).topk(system.scheduled).indices


def energy(drops, system=None):
    return drops.channel.abs().square().sum(-1)


def normalises_in_place(drops, system):
    return drops.channel.div_(2).abs().sum(-1)


def spoils_the_weights(drops, system):
    return drops.weights.mul_(energy(drops)) if "weights" in drops else energy(drops)


def uses_the_batch_mean(drops, system):
    return -(energy(drops) - energy(drops).mean()).abs()


def draws_globally(drops, system):
    return torch.rand(len(drops), system.users)


def samples_by_energy(drops, system):
    torch.distributions.Categorical(energy(drops))
    return energy(drops)


def looks_at_pairs(drops, system):
    return energy(drops) / (system.scheduled // (system.scheduled - 1))


@pytest.mark.parametrize(
    "scores, fault",
    [
        (normalises_in_place, "changes its input: drops.channel"),
        (spoils_the_weights, "changes its input: drops.weights"),
        (uses_the_batch_mean, "depends on its batch"),
        (draws_globally, "same drops again"),
        (samples_by_energy, "every user is all zero"),
        (looks_at_pairs, "at S=1: ZeroDivisionError"),
        (lambda drops, system: energy(drops).squeeze(), "in a batch or alone"),
    ],
)
def test_each_fault_is_named_and_no_other(scores, fault):
    with pytest.raises(InputError, match=fault) as found:
        check_scheduler(Ranking(scores))
    assert str(found.value).count("\n- ") == 1


def test_picking_by_equal_scores_breaks_on_duplicates_and_on_zeros():
    class ByValue(Scheduler):
        def schedule(self, drops, system):
            best = energy(drops).topk(system.scheduled).values
            return (energy(drops)[:, None] == best[..., None]).int().argmax(-1)

    with pytest.raises(InputError, match=r"(?s)all zero.*with duplicate users"):
        check_scheduler(ByValue())


@pytest.mark.parametrize(
    "scheduler",
    [Ranking(energy), Random(), Chordal(), Greedy(), Tuned(CSS()), Formula("noisy")],
    ids=lambda scheduler: type(scheduler).__name__,
)
def test_sound_schedulers_pass(scheduler):
    assert check_scheduler(scheduler) is None


def test_a_scheduler_that_cannot_run_is_not_passed():
    with pytest.raises(InputError, match="cannot be checked"):
        check_scheduler(Exhaustive(), System())
