"""Schedulers, parts and losses off the CPU. The cases are in cases.py."""

import subprocess
import sys

import pytest
from torch.utils import backend_registration

from tests.helpers import ROOT


@pytest.mark.skipif(
    not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="this torch lacks the private parts with which Python can define a device",
)
def test_everything_runs_on_a_second_device():
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", "--tb=short"]
    run = subprocess.run(
        [*command, "tests/device/cases.py"], cwd=ROOT, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stdout + run.stderr
