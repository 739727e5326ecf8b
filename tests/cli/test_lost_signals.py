import signal
import sys

import pytest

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
