import signal

import pytest

from mmlearn.cli import evaluate as evaluate_command
from mmlearn.evaluation.plan import ComparisonPlan


@pytest.fixture(autouse=True)
def in_an_empty_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def no_plots(monkeypatch):
    """For a test of many runs, which need not even build their figures."""
    monkeypatch.setattr(evaluate_command, "draw", lambda *arguments: None)


@pytest.fixture
def signal_at_second_point(monkeypatch):
    """Returns the list that the bits of each point begun are added to."""

    def arrange(number=signal.SIGINT):
        started, run = [], ComparisonPlan.run

        def signalled(plan, progress=None):
            started.append(plan.scenario.source.system.bits)
            if len(started) == 2 and number == signal.SIGINT:
                raise KeyboardInterrupt
            if len(started) == 2:
                assert signal.getsignal(number) != signal.SIG_DFL
                signal.raise_signal(number)
            return run(plan, progress)

        monkeypatch.setattr(ComparisonPlan, "run", signalled)
        return started

    return arrange
