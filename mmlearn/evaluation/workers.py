"""Sharing work among processes, with the results, warnings and errors of a single one.

A *task* is a function that depends on no other. A *job* is a generator that yields lists of tasks,
is sent their results, and returns its own. How a job is cut into tasks never depends on the number
of workers, and so neither does any digit of its result.
"""

import multiprocessing
import os
import signal
import site
import sys
import threading
import time
import warnings
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager, suppress
from itertools import islice
from types import ModuleType
from typing import Any, NamedTuple, Self, TypeVar, cast

import cloudpickle
import torch
from loky.backend.context import get_context
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from mmlearn.core.cores import available_cores
from mmlearn.core.errors import InputError, InputWarning
from mmlearn.core.parts import PACKAGES
from mmlearn.evaluation.progress import progress_bar

Key = TypeVar("Key")
Result = TypeVar("Result")
# Is told how many more decisions have been made.
Advance = Callable[[float], object]

# Only the first process answers these, and it then ends the others.
_STOPS = [signal.Signals[n] for n in ("SIGINT", "SIGTERM", "SIGUSR1") if hasattr(signal, n)]


class Task(NamedTuple):
    """size: about how many decisions `work` makes. doing: what a progress bar says meanwhile."""

    work: Callable[[Advance], Any]
    size: float
    doing: str = ""


Job = Generator[Sequence[Task], list[Any], Result]


def finish_here(job: Job[Result], label: str | None) -> Result:
    """Run a job in this process. label: that of a progress bar, or None for no bar."""
    results: Any = None
    with _bar(label, 0) as bar:

        def advance(count: float) -> None:
            # A search may take more than its one round.
            bar.total = max(bar.total, bar.n + count)
            bar.update(count)

        while True:
            try:
                tasks = job.send(results)
            except StopIteration as end:
                return end.value
            bar.total, results = bar.n + sum(task.size for task in tasks), []
            for task in tasks:
                doing = f" ({task.doing})" if task.doing else ""
                bar.set_description(f"{label}{doing}", refresh=False)
                results.append(task.work(advance))


class Workers:
    """`count` processes, which start when they are first needed and end with the `with` block."""

    def __init__(self, count: int) -> None:
        self.count = count
        self._warned: set[tuple[type, str]] = set()

    def __enter__(self) -> Self:
        threads = max(1, min(torch.get_num_threads(), available_cores() // self.count))
        self._others = set(multiprocessing.active_children())
        # Unlike Python's own, loky's processes do not run the user's script again. But the pool is
        # Python's: loky's needs psutil or pgrep to stop, and with psutil it ends workers that grow.
        context = get_context("loky")
        settings = (os.getpid(), threads, torch.get_default_dtype())
        self._pool = ProcessPoolExecutor(self.count, context, _start_worker, settings)
        # Imported afresh, they would lack whatever the program has changed in them since.
        self._copied = _users_modules()
        for module in self._copied:
            cloudpickle.register_pickle_by_value(module)
        return self

    def __exit__(self, *error: object) -> None:
        for module in self._copied:
            cloudpickle.unregister_pickle_by_value(module)
        # Whatever has been finished is with this process, so nothing is worth waiting for.
        for worker in set(multiprocessing.active_children()) - self._others:
            # Loky's processes have no `kill`. On Windows, any signal ends a process.
            with suppress(OSError):
                os.kill(cast(int, worker.pid), getattr(signal, "SIGKILL", signal.SIGTERM))
        self._pool.shutdown(cancel_futures=True)

    def finish(
        self, jobs: Mapping[Key, Job[Result]], label: str | None, size: float, at_once: int
    ) -> Iterator[tuple[Key, Result]]:
        """Yield each job's result as it ends.

        label, size: of the one progress bar. at_once: how many jobs may be under way.
        """
        waiting = iter(jobs)
        # What each job that is under way waits for, and the tasks that have and have not ended.
        awaited: dict[Key, list[Future]] = {}
        results: dict[Future, Any] = {}
        running: dict[Future, Task] = {}
        with _bar(label, size) as bar:
            while True:
                # What to send each job that can go on. A job is begun with None.
                answers: dict[Key, Any] = dict.fromkeys(islice(waiting, at_once - len(awaited)))
                for key, futures in awaited.items():
                    if all(future in results for future in futures):
                        answers[key] = [results.pop(future) for future in futures]
                for key, answer in answers.items():
                    try:
                        submitted = self._submit(jobs[key].send(answer))
                    except StopIteration as end:
                        awaited.pop(key, None)
                        yield key, end.value
                    else:
                        awaited[key] = list(submitted)
                        running |= submitted
                if answers:
                    continue
                if not running:
                    return
                ended, _ = wait(running, timeout=1, return_when=FIRST_COMPLETED)
                # A killed worker must not cost a job whose last task has just ended.
                for future in [each for each in ended if not each.exception()] or ended:
                    task = running.pop(future)
                    results[future] = self._result(future, task)
                    bar.update(task.size)
                bar.refresh()

    def _submit(self, tasks: Sequence[Task]) -> dict[Future, Task]:
        """The futures come in the order of the tasks, though the largest starts first."""
        futures = {}
        for place in sorted(range(len(tasks)), key=lambda place: -tasks[place].size):
            try:
                pickled = cloudpickle.dumps(tasks[place].work)
                with _stops_held_back():
                    futures[place] = self._pool.submit(_work_on, pickled)
            except Exception as error:
                futures[place] = Future()
                futures[place].set_exception(error)
        return {futures[place]: task for place, task in enumerate(tasks)}

    def _result(self, future: Future, task: Task) -> Any:
        """A task that failed in a worker is run again here, where its error is the plain one."""
        error = future.exception()
        if isinstance(error, BrokenProcessPool):
            raise InputError(
                "a worker process was killed, perhaps for its memory. A command keeps its finished "
                "points, so repeat it with fewer workers"
            )
        if error is None:
            result, caught = cloudpickle.loads(future.result())
        else:
            result = task.work(lambda count: None)
            text = f"some work cannot run in another process, so it ran in this one: {error}"
            caught = [(text, InputWarning, __file__, 0)]
        for text, category, file, line in caught:
            if (category, text) not in self._warned:
                self._warned.add((category, text))
                warnings.warn_explicit(text, category, file, line)
        return result


def _users_modules() -> list[ModuleType]:
    """The imported modules and packages that are in plain Python, and are not installed."""
    installed = (*site.getsitepackages(), site.getusersitepackages())
    left_alone = {*PACKAGES, *sys.stdlib_module_names, *cloudpickle.list_registry_pickle_by_value()}
    own: set[str] = set()
    for name, module in list(sys.modules.items()):
        # Asking a lazy module for an attribute could import more.
        file = getattr(module, "__dict__", {}).get("__file__")
        if isinstance(file, str):
            is_own = file.endswith(".py") and not file.startswith(installed)
            (own if is_own else left_alone).add(name.partition(".")[0])
    modules = [sys.modules.get(name) for name in own - left_alone - {"__main__", "__mp_main__"}]
    return [m for m in modules if isinstance(m, ModuleType) and sys.modules.get(m.__name__) is m]


def _bar(label: str | None, size: float) -> tqdm:
    desc = label and f"{label}: "
    return progress_bar(desc=desc, total=size, disable=label is None, unit="decision", leave=False)


@contextmanager
def _stops_held_back() -> Iterator[None]:
    """A new process inherits this, so Ctrl-C cannot break into its imports."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, _STOPS)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


# The rest runs in a worker.


def _start_worker(parent: int, threads: int, dtype: torch.dtype) -> None:
    for stop in _STOPS:
        signal.signal(stop, signal.SIG_IGN)
    torch.set_num_threads(threads)
    torch.set_default_dtype(dtype)
    threadpool_limits(threads)
    # The lock that tqdm makes by default is a named semaphore, which an ended worker would leak.
    tqdm.set_lock(threading.RLock())
    threading.Thread(target=_end_with, args=(parent,), daemon=True).start()


def _end_with(parent: int) -> None:
    """A parent that is killed cannot end its workers, so each looks for itself."""
    while os.getppid() == parent:
        time.sleep(0.2)
    os._exit(1)


def _work_on(pickled: bytes) -> bytes:
    """The task's result and its warnings. Cloudpickle carries the classes of a user's script."""
    with warnings.catch_warnings(record=True, action="default") as caught:
        try:
            result = cloudpickle.loads(pickled)(lambda count: None)
        except Exception as error:
            # A user's own kind of error might not survive the way back.
            raise RuntimeError(repr(error)) from None
    warned = [(str(w.message), w.category, w.filename, w.lineno) for w in caught]
    return cloudpickle.dumps((result, warned))
