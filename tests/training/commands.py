"""Running the training command, in this process or in one that can be signalled."""

import gc
import multiprocessing
import os
import signal
import socket
import sys
import time

import torch

from mmlearn.cli import train as train_command
from tests.helpers import SMALL_OVERRIDES

BRIEF = ["trainer.max_steps=6", "trainer.validate_every=4", "trainer.validation_drops=8"]
LOOPBACK = {
    "MASTER_ADDR": "127.0.0.1",
    "GLOO_SOCKET_IFNAME": "lo" + "0" * (sys.platform == "darwin"),
}
PATIENCE = 240


def arguments(folder, *overrides):
    place = [] if folder is None else [f"output_dir={folder}"]
    return [*SMALL_OVERRIDES, *BRIEF, "references=[]", *overrides, *place]


def load(folder, name="last"):
    return torch.load(folder / "checkpoints" / f"{name}.ckpt", weights_only=True)


def train(folder, *overrides):
    train_command.main(arguments(folder, *overrides))
    return load(folder)["policy"]


def train_on_one_disk(arguments):
    """For a process of its own. No file has to cross a network, so none is waited for."""
    from mmlearn.training import ranks

    ranks._SECONDS_TO_APPEAR = 0
    train_command.main(arguments)


def torchrun(arguments):
    from torch.distributed import run

    run.main(arguments)


def same(first, second):
    return first.keys() == second.keys() and all(torch.equal(first[n], second[n]) for n in first)


def wait_for(condition, alive):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert alive() and time.monotonic() < deadline
        time.sleep(0.005)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


class Process:
    """`function(argument)` in `folder`. All are forked from one server, which imports once."""

    def __init__(self, folder, argument, environment, function=train_command.main):
        context = multiprocessing.get_context("spawn" if sys.platform == "win32" else "forkserver")
        context.set_forkserver_preload([__name__, "mmlearn.training.run", "torch._dynamo"])
        self._log = folder / f"output{len(list(folder.glob('output*.txt')))}.txt"
        self._log.touch()
        self._process = context.Process(
            target=_run, args=(function, argument, environment, self._log), daemon=True
        )
        self._process.start()

    @property
    def output(self):
        return self._log.read_text()

    def wait_for(self, condition):
        wait_for(condition, self._process.is_alive)

    def send(self, number):
        os.kill(self._process.pid, number)

    def exit_code(self):
        self._process.join(PATIENCE)
        code = self._process.exitcode
        self._process.kill()
        return code


def _run(function, argument, environment, log):
    # Collecting garbage among the server's objects would copy all of its memory.
    gc.freeze()
    # A suite started in the background inherits an ignored Ctrl-C.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    os.chdir(log.parent)
    os.environ.update(environment)
    with log.open("w") as file:
        for stream in (1, 2):
            os.dup2(file.fileno(), stream)
    function(argument)
