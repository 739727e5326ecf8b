"""Turning a batch system's signals into an orderly stop."""

import os
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType

# Windows has no SIGUSR1.
_STOPS = [signal.Signals[name] for name in ("SIGTERM", "SIGUSR1") if hasattr(signal, name)]


class Interrupted(SystemExit):
    """A signal stopped the run. Uncaught, it exits with 128 plus the signal's number."""

    def __init__(self, number: int) -> None:
        super().__init__(128 + number)
        self.signal = signal.Signals(number)

    def __reduce__(self) -> tuple[type, tuple[int]]:
        return type(self), (int(self.signal),)


def _raise(number: int, frame: FrameType | None) -> None:
    raise Interrupted(number)


@contextmanager
def raising(handler: Callable[[int, FrameType | None], None] = _raise) -> Iterator[None]:
    """SIGTERM and SIGUSR1 raise `Interrupted`, or go to a `handler` that will raise it later.

    A signal that someone else handles stays theirs: submitit lets SIGTERM pass, and then requeues
    the job on a signal of its own.
    """
    earlier, report = {}, sys.unraisablehook

    def raise_again(lost: "sys.UnraisableHookArgs") -> None:
        """Python discards what is raised in a finaliser or a C callback, as in Numba's compiler,
        and in this hook too. So the stop is raised at the first call or return after the hook."""
        stop, hook = lost.exc_value, sys._getframe()  # noqa: SLF001
        if not isinstance(stop, Interrupted | KeyboardInterrupt):
            return report(lost)

        def at_next_event(frame: FrameType, event: str, argument: object) -> None:
            if frame is not hook:
                raise stop  # Python removes a profile function that raises.

        sys.setprofile(at_next_event)

    if threading.current_thread() is threading.main_thread():
        free = [stop for stop in _STOPS if signal.getsignal(stop) in (signal.SIG_DFL, _raise)]
        earlier = {stop: signal.signal(stop, handler) for stop in free}
        sys.unraisablehook = raise_again
    try:
        yield
    finally:
        for stop, previous in earlier.items():
            signal.signal(stop, previous)
        if sys.unraisablehook is raise_again:
            sys.unraisablehook = report


def slurm_job() -> str | None:
    """The id of the Slurm batch job that this process belongs to. A requeued job keeps it."""
    if "SLURM_ARRAY_JOB_ID" in os.environ:
        return f"{os.environ['SLURM_ARRAY_JOB_ID']}_{os.environ.get('SLURM_ARRAY_TASK_ID')}"
    return os.environ.get("SLURM_JOB_ID")


def requeue() -> str | None:
    """Ask Slurm to run this job again, from its first process only. Returns what came of it."""
    job = slurm_job()
    # Without srun, the ranks that Lightning starts all inherit SLURM_PROCID=0.
    if job is None or any(os.environ.get(n, "0") != "0" for n in ("SLURM_PROCID", "LOCAL_RANK")):
        return None
    try:
        failed = subprocess.run(["scontrol", "requeue", job], check=False).returncode
    except OSError:
        failed = True
    return f"`scontrol requeue {job}` failed" if failed else f"Slurm job {job} is requeued"
