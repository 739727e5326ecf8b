"""Work that is cut into parts, so that it can run in one process or in several.

A *task* is a function that depends on no other. A *job* is a generator that yields what it needs
done, is sent the results, and returns its own. It yields a list of tasks, or one `Team`.
"""

from collections.abc import Callable, Generator, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple, TypeVar

from tqdm import tqdm

from mmlearn.evaluation.progress import progress_bar

Result = TypeVar("Result")
# Is told how many more decisions have been made.
Advance = Callable[[float], object]


class Task(NamedTuple):
    """work: a function, or a job of its own, which goes on beside the other tasks of its list.

    size: about how many decisions it makes. doing: what a progress bar says meanwhile.
    """

    work: Callable[[Advance], Any] | Generator[Any, Any, Any]
    size: float
    doing: str = ""


class Team(NamedTuple):
    """Schedulers that play the same drops. `work` takes some of them, and gives a result for each.

    Side by side they share the cost of each slot, so they are parted only for idle workers.
    size: about how many decisions each member makes.
    """

    work: Callable[[Sequence[Any], Advance], list[Any]]
    members: Sequence[Any]
    size: float

    def tasks(self, most: int) -> list[Task]:
        count = max(1, min(most, len(self.members)))
        edges = [len(self.members) * part // count for part in range(count + 1)]
        return [
            Task(partial(self.work, self.members[first:end]), self.size * (end - first))
            for first, end in pairwise(edges)
        ]


Job = Generator[Sequence[Task] | Team, list[Any], Result]


def finish_here(job: Job[Result], label: str | None) -> Result:
    """Run a job in this process. label: that of a progress bar, or None for no bar."""
    with bar_of_decisions(label, 0) as bar:

        def begin(task: Task, size_left: float) -> None:
            bar.total, doing = bar.n + size_left, f" ({task.doing})" if task.doing else ""
            bar.set_description(f"{label}{doing}", refresh=False)

        return result_of(job, partial(move_on, bar), begin)


def result_of(
    job: Job[Result],
    advance: Advance,
    begin: Callable[[Task, float], None] = lambda task, size_left: None,
) -> Result:
    """begin: told of each of the job's own tasks, and of the size of that and those after it."""
    results: Any = None
    while True:
        try:
            wanted = job.send(results)
        except StopIteration as end:
            return end.value
        if isinstance(wanted, Team):
            results = wanted.work(wanted.members, advance)
            continue
        results, size_left = [], sum(task.size for task in wanted)
        for task in wanted:
            begin(task, size_left)
            work, size_left = task.work, size_left - task.size
            results.append(work(advance) if callable(work) else result_of(work, advance))


def bar_of_decisions(label: str | None, size: float) -> tqdm:
    desc = label and f"{label}: "
    return progress_bar(desc=desc, total=size, disable=label is None, unit="decision", leave=False)


def move_on(bar: tqdm, count: float) -> None:
    # A search may take more than its one round.
    bar.total = max(bar.total, bar.n + count)
    bar.update(count)
