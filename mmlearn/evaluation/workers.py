"""Sharing jobs among processes, with the results, warnings and errors of a single one."""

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
from itertools import chain, islice
from types import ModuleType
from typing import Any, Self, TypeVar, cast

import cloudpickle
import torch
from loky.backend.context import get_context
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from mmlearn.core.cores import available_cores
from mmlearn.core.errors import InputError, InputWarning
from mmlearn.core.parts import PACKAGES
from mmlearn.evaluation.jobs import Advance, Job, Result, Task, Team, bar_of_decisions, move_on

Key = TypeVar("Key")

# Only the first process answers these, and it then ends the others.
_STOPS = [signal.Signals[n] for n in ("SIGINT", "SIGTERM", "SIGUSR1") if hasattr(signal, n)]


# Work that is under way. It pauses whenever it has to wait for a worker, and returns its result.
_Waiting = Generator[None, None, Any]


class Workers:
    """`count` processes, which start when they are first needed and end with the `with` block."""

    def __init__(self, count: int) -> None:
        self.count = count
        self._warned: set[tuple[type, str]] = set()
        # The tasks whose results have not been taken, and how many jobs are waiting for those.
        self._running: set[Future] = set()
        self._lists_awaited = 0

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
        not_begun = iter(jobs)
        begun: dict[Key, _Waiting] = {}
        self._running, self._lists_awaited = set(), 0
        with bar_of_decisions(label, size) as self._bar:
            while True:
                for key in islice(not_begun, at_once - len(begun)):
                    begun[key] = self._job(jobs[key])
                if not begun:
                    return
                before = len(begun)
                yield from _ended(begun)
                if len(begun) == before:
                    wait(self._running, timeout=1, return_when=FIRST_COMPLETED)
                    self._bar.refresh()

    def _job(self, job: Job[Any]) -> _Waiting:
        results = None
        while True:
            try:
                wanted = job.send(results)  # type: ignore[arg-type]
            except StopIteration as end:
                return end.value
            if isinstance(wanted, Team):
                # The jobs that are waiting for workers have equal shares of them.
                share = self.count // (1 + self._lists_awaited)
                results = list(chain(*(yield from self._tasks(wanted.tasks(share)))))
            else:
                results = yield from self._tasks(wanted)

    def _tasks(self, tasks: Sequence[Task]) -> _Waiting:
        """The results come in the order of the tasks, though the largest starts first."""
        largest_first = sorted(enumerate(tasks), key=lambda pair: -pair[1].size)
        begun = {
            place: self._task(task.work, task.size) if callable(task.work) else self._job(task.work)
            for place, task in largest_first
        }
        takes_workers = any(callable(task.work) for task in tasks)
        self._lists_awaited += takes_workers
        results = dict(_ended(begun))
        while begun:
            yield
            results.update(_ended(begun))
        self._lists_awaited -= takes_workers
        return [results[place] for place in range(len(tasks))]

    def _task(self, work: Callable[[Advance], Any], size: float) -> _Waiting:
        try:
            pickled = cloudpickle.dumps(work)
            with _stops_held_back():
                future = self._pool.submit(_work_on, pickled)
        except Exception as error:
            future = Future()
            future.set_exception(error)
        self._running.add(future)
        # A killed worker must not cost a job whose last task has just ended.
        while not future.done() or (future.exception() and any(map(_succeeded, self._running))):
            yield
        self._running.remove(future)
        move_on(self._bar, size)
        return self._result(future, work)

    def _result(self, future: Future, work: Callable[[Advance], Any]) -> Any:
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
            result = work(lambda count: None)
            text = f"some work cannot run in another process, so it ran in this one: {error}"
            caught = [(text, InputWarning, __file__, 0)]
        for text, category, file, line in caught:
            if (category, text) not in self._warned:
                self._warned.add((category, text))
                warnings.warn_explicit(text, category, file, line)
        return result


def _ended(begun: dict[Key, _Waiting]) -> Iterator[tuple[Key, Any]]:
    """Take each as far as it can go. Those that end leave `begun`, and give their results."""
    for key, work in list(begun.items()):
        try:
            next(work)
        except StopIteration as end:
            del begun[key]
            yield key, end.value


def _succeeded(future: Future) -> bool:
    return future.done() and not future.exception()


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
