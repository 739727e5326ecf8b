import signal
import sys
from concurrent.futures import ThreadPoolExecutor

import lightning
import pytest

import mmlearn
from mmlearn.policy.networks import PointerNetwork
from mmlearn.runs.signals import Interrupted, raising


class Unlucky:
    """Receives a signal while it is being freed."""

    def __init__(self, number):
        self.number = number

    def __del__(self):
        signal.raise_signal(self.number)


class Harmless:
    def __del__(self):
        pass


@pytest.mark.parametrize("others", [0, 3])
def test_a_signal_that_lands_in_a_finaliser_stops_the_run_at_its_next_call(others):
    steps = []
    with pytest.raises(Interrupted) as stop, raising():
        freed_last_first = [*(Harmless() for _ in range(others)), Unlucky(signal.SIGTERM)]
        del freed_last_first
        steps.append("went on")
    assert stop.value.code == 143
    assert steps == []
    assert sys.getprofile() is None


def test_so_does_ctrl_c():
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt), raising():
            Unlucky(signal.SIGINT)
            pytest.fail("the run went on")
    finally:
        signal.signal(signal.SIGINT, earlier)


def test_any_other_error_in_a_finaliser_is_only_reported(monkeypatch):
    reported = []
    monkeypatch.setattr(sys, "unraisablehook", lambda lost: reported.append(lost.exc_type))
    with raising():
        Unlucky("no signal")
    assert reported == [TypeError]


class Deaf(lightning.Callback):
    """Sends the signal in step 2, and swallows what that raises, as a bare `except` would."""

    def __init__(self, number, times):
        self.number, self.times, self.swallowed, self.steps = number, times, 0, 0

    def on_train_batch_start(self, *arguments):
        self.steps += 1
        for _ in range(self.times if self.steps == 2 else 0):
            try:
                signal.raise_signal(self.number)
            except BaseException:
                self.swallowed += 1


@pytest.mark.parametrize(
    ("number", "stop", "times"),
    [(signal.SIGINT, KeyboardInterrupt, 1), (signal.SIGTERM, Interrupted, 2)],
)
def test_training_stops_after_the_step_unless_the_signal_is_repeated(number, stop, times, tmp_path):
    scenario = mmlearn.Scenario(mmlearn.DropSource(mmlearn.System(users=6, scheduled=2)))
    deaf, sizes = Deaf(number, times), {"max_steps": 9, "validation_drops": 4, "references": {}}
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(stop):
            mmlearn.train(PointerNetwork, scenario, output_dir=tmp_path, callbacks=[deaf], **sizes)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, earlier)
    assert (deaf.steps, deaf.swallowed) == (2, times - 1)


def test_training_runs_outside_the_main_thread(tmp_path):
    scenario = mmlearn.Scenario(mmlearn.DropSource(mmlearn.System(users=6, scheduled=2)))
    sizes = {"max_steps": 1, "validation_drops": 4, "references": {}, "output_dir": tmp_path}
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with ThreadPoolExecutor(1) as pool:
            trained = pool.submit(mmlearn.train, PointerNetwork, scenario, **sizes).result()
    finally:
        signal.signal(signal.SIGINT, earlier)
    assert trained.checkpoint == str(tmp_path / "checkpoints/best.ckpt")
