"""One method trained several times, as one row of a comparison."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
from torch import Tensor

from mmlearn.core.errors import InputError
from mmlearn.evaluation.runner import Outcome
from mmlearn.policy.schedulers import Pointer
from mmlearn.scheduling.scheduler import Scheduler
from mmlearn.scheduling.wrapper import innermost


class Seeds:
    """Schedulers that differ only in their training seed, for `compare` to report as one row.

    The row is their mean. Its intervals cover the variation between seeds as well as between drops.
    """

    def __init__(self, schedulers: Iterable[Scheduler]) -> None:
        self.schedulers = tuple(schedulers) if isinstance(schedulers, Iterable) else ()
        if not self.schedulers or not all(isinstance(s, Scheduler) for s in self.schedulers):
            raise InputError("Seeds takes a list of schedulers, such as [Pointer(a), Pointer(b)]")
        identities = [_identity(scheduler) for scheduler in self.schedulers]
        for place, identity in enumerate(identities):
            if (first := identities.index(identity)) != place:
                raise InputError(
                    f"seeds {first + 1} and {place + 1} are the same checkpoint or scheduler, "
                    "which would make the intervals too narrow: give each once"
                )


def _identity(scheduler: Scheduler) -> bytes | int:
    """Its weights, whichever file they came from and whatever wraps them."""
    core = innermost(scheduler)
    if isinstance(core, Pointer):
        tensors = [x for x in core.network.state_dict().values() if isinstance(x, Tensor)]
        return repr([x.tolist() for x in tensors]).encode()
    path = Path(str(getattr(core, "checkpoint", ""))).expanduser()
    return path.read_bytes() if path.is_file() else id(core)


def seed_name(name: str, number: int) -> str:
    return f"{name}.seed{number}"


def members_of(name: str, given: Scheduler | Seeds) -> dict[str, Scheduler]:
    """The schedulers behind a row, under the names that their arrays get."""
    schedulers = given.schedulers if isinstance(given, Seeds) else (given,)
    if not isinstance(schedulers[0], Scheduler):
        raise InputError(f"scheduler {name} is not an instance of mmlearn.Scheduler")
    if len(schedulers) == 1:
        return {name: schedulers[0]}
    return {seed_name(name, number): each for number, each in enumerate(schedulers, 1)}


def mean_of_seeds(outcomes: Sequence[Outcome]) -> Outcome:
    """The mean of the seeds' outcomes."""
    first = outcomes[0]
    if len(outcomes) == 1:
        return first
    mean = Outcome(first.drops, first.slots)
    mean.seconds = sum(each.seconds for each in outcomes) / len(outcomes)
    mean.outputs = {name for each in outcomes for name in each.outputs}
    # The first seed's samples say how many values each seed has.
    mean.seeds, mean.samples = outcomes, first.samples
    for name in first.per_drop:
        mean.per_drop[name] = np.mean([each.per_drop[name] for each in outcomes], 0)
    # The percentiles of the users' rates are over the picks of all seeds.
    for name in ("users", "rates"):
        mean.per_slot[name] = np.concatenate([each.per_slot[name] for each in outcomes], -1)
    goodputs = [each.user_goodput for each in outcomes if each.user_goodput is not None]
    mean.user_goodput = np.concatenate(goodputs, -1) if goodputs else None
    return mean
