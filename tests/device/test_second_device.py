"""Schedulers, parts and losses off the CPU. The cases are in cases.py."""

import sys

import pytest
from torch.utils import backend_registration

from tests.helpers import ROOT
from tests.training.commands import Process

SHARES = 3


class Share:
    """A plugin that keeps one case in every `SHARES`, so that several workers can have some."""

    def __init__(self, first):
        self.first = first

    def pytest_collection_modifyitems(self, items):
        items[:] = items[self.first :: SHARES]


def run_cases(first):
    arguments = ["-q", "-p", "no:cacheprovider", "--tb=short", "--basetemp=cases"]
    sys.exit(pytest.main([*arguments, str(ROOT / "tests/device/cases.py")], [Share(first)]))


@pytest.mark.slow
@pytest.mark.skipif(
    not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="this torch lacks the private parts with which Python can define a device",
)
@pytest.mark.parametrize("first", range(SHARES))
def test_everything_runs_on_a_second_device(first, tmp_path):
    process = Process(tmp_path, first, {}, run_cases)
    assert process.exit_code() == 0, process.output
