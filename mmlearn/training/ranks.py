"""The processes of one run: starting together, and stopping together."""

import re
import signal
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import FrameType
from typing import Any, TypeVar

import torch
from lightning import Callback, LightningModule, Trainer

from mmlearn.core.errors import InputError
from mmlearn.report.results import leaves
from mmlearn.runs.folder import INCIDENTAL
from mmlearn.runs.inputs import Inputs, package_digest
from mmlearn.runs.signals import Interrupted, raising

_Result = TypeVar("_Result")
_SECONDS_TO_APPEAR = 10
_LOST_PEER = re.compile(r"Connection (closed|reset) by peer|Broken pipe|remote process exited")


class Ranks(Callback):
    """A signal to any rank is only noted, and all of them stop after the same step.

    A rank that left by itself would leave the others waiting. A lone process waits for the end of
    the step too: a stop that is raised at any line can be swallowed by a library, or leave the
    lock of TensorBoard's queue held for ever. A second signal stops it at once.
    """

    def __init__(self) -> None:
        self._signal = 0
        # True before the ranks have met, and while the first works alone.
        self._may_leave = True

    @contextmanager
    def joined(self, trainer: Trainer, count: int) -> Iterator[None]:
        """Start or meet the other processes, if `count` is above 1."""
        strategy = self._strategy = trainer.strategy
        if strategy.launcher is None:
            with raising(self._note), _on_ctrl_c(self._note):
                yield
                # The signal may have come after the last step.
                _stop_on(self._signal)
            return
        if trainer.world_size != count:
            raise InputError(
                f"trainer.devices x trainer.num_nodes is {count}, but the job was started with "
                f"{trainer.world_size} task(s): give srun --ntasks-per-node=<trainer.devices>"
            )
        with raising(self._note), _on_ctrl_c(self._note):
            try:
                strategy.launcher.launch(_interruptibly, strategy.setup_environment)
                self._may_leave = False
                # The choice of a GPU holds only in the thread that made it.
                strategy.setup_environment()
                yield
            except RuntimeError as error:
                if not _LOST_PEER.search(str(error)):
                    raise
                raise InputError(
                    "another rank stopped: repeat the command with the same output_dir to resume"
                ) from None
            except BaseException:
                if self._may_leave:
                    strategy.launcher.kill(signal.SIGTERM)
                raise

    def on_first(self, work: Callable[[], _Result]) -> _Result:
        """Run `work` on the first rank. Every rank gets its result, or raises its refusal."""
        outcome: Any = None
        if self._strategy.is_global_zero:
            try:
                self._may_leave = True
                outcome = work()
            except (InputError, Interrupted, KeyboardInterrupt) as refusal:
                outcome = refusal
            finally:
                self._may_leave = False
        outcome = self._strategy.broadcast(outcome)
        if isinstance(outcome, BaseException):
            raise outcome
        return outcome

    def require_one_run(self, folder: Path, settings: Mapping[str, Any], inputs: Inputs) -> None:
        """Refuse, on every rank, ranks that were started differently or see another folder.

        The gradients of different runs would be averaged in silence, and a rank that cannot read
        the first one's checkpoints would fail only when the run is resumed.
        """
        if self._strategy.launcher is None:
            return
        mine = {key: value for key, value in leaves(settings) if key not in INCIDENTAL}
        mine |= {name: f"the digest {digest[:8]}" for name, digest in inputs.digests.items()}
        mine["the code of mmlearn"] = f"the digest {package_digest()[:8]}"
        first, *others = _from_every_rank(mine)
        for rank, other in enumerate(others, 1):
            for key in first | other:
                if first.get(key) != other.get(key):
                    raise InputError(
                        f"the ranks differ in {key}: rank 0 has {first.get(key)}, and rank {rank} "
                        f"has {other.get(key)}. Give every node the same command, code and data"
                    )
        with ExitStack() as held:
            marker = self.on_first(lambda: held.enter_context(_marker_in(folder)))
            sees_it = _from_every_rank(_appears(marker))
        if not all(sees_it):
            raise InputError(
                f"rank {sees_it.index(False)} does not see the output_dir of rank 0, "
                f"{marker.parent}: choose a folder that every node shares, under the same path"
            )

    def on_train_batch_end(self, trainer: Trainer, module: LightningModule, *args: Any) -> None:
        number = self._signal
        if trainer.world_size > 1:
            noted = torch.tensor(number, device=module.device)
            number = int(trainer.strategy.reduce(noted, reduce_op="max"))
        _stop_on(number)

    on_validation_batch_end = on_train_batch_end  # type: ignore[assignment]

    def _note(self, number: int, frame: FrameType | None) -> None:
        is_repeated, self._signal = bool(self._signal), number
        if self._may_leave or (is_repeated and self._strategy.launcher is None):
            _stop_on(number)


def _stop_on(number: int) -> None:
    """Raise what stands for this signal. 0 is no signal."""
    if number == signal.SIGINT:
        raise KeyboardInterrupt
    if number:
        raise Interrupted(number)


def _from_every_rank(mine: _Result) -> list[_Result]:
    gathered = [mine] * torch.distributed.get_world_size()
    torch.distributed.all_gather_object(gathered, mine)
    return gathered


@contextmanager
def _marker_in(folder: Path) -> Iterator[Path]:
    """A file of a new name, which is gone again afterwards."""
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.NamedTemporaryFile(dir=folder, prefix=".shared") as file:
        yield folder / Path(file.name).name


def _appears(path: Path) -> bool:
    """A network file system may take a while to show a new file to another node."""
    deadline = time.monotonic() + _SECONDS_TO_APPEAR
    while not path.exists() and time.monotonic() < deadline:
        time.sleep(0.1)
    return path.exists()


@contextmanager
def _on_ctrl_c(handler: Callable[[int, FrameType | None], None]) -> Iterator[None]:
    """Unless Ctrl-C is ignored, or someone else handles it. Only the main thread can."""
    with ExitStack() as stack:
        is_main = threading.current_thread() is threading.main_thread()
        if is_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            earlier = signal.signal(signal.SIGINT, handler)
            stack.callback(signal.signal, signal.SIGINT, earlier)
        yield


def _interruptibly(wait: Callable[[], None]) -> None:
    """Python handles no signal while its main thread waits for a rank that may never come."""
    errors: list[Exception] = []

    def work() -> None:
        try:
            wait()
        except Exception as error:
            errors.append(error)

    thread = threading.Thread(target=work, daemon=True)
    thread.start()
    while thread.is_alive():
        thread.join(0.1)
    if errors:
        raise errors[0]
