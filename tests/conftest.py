import sys
from pathlib import Path

import pytest
import torch

from mmlearn import read_results
from mmlearn.cli import evaluate as evaluate_command
from tests.helpers import SMALL_OVERRIDES

pytest_plugins = ["tests.speed"]


@pytest.fixture(autouse=True, scope="session")
def one_thread():
    torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def forgets_the_users_code(monkeypatch, tmp_path_factory):
    """Tests and examples give their modules the same names, and run in any order."""
    monkeypatch.setattr(sys, "path", sys.path.copy())
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    folders = (str(tmp_path_factory.getbasetemp()), str(Path(__file__).parents[1] / "examples"))
    before = set(sys.modules)
    yield
    for name in sys.modules.keys() - before:
        if str(getattr(sys.modules[name], "__dict__", {}).get("__file__")).startswith(folders):
            del sys.modules[name]


@pytest.fixture
def evaluate(tmp_path):
    """Run the evaluation command on a small system, and return its results.json."""

    def run(*overrides, folder="run", small=True):
        sizes = [*SMALL_OVERRIDES, "drops=6", "tuning_drops=4"] if small else []
        evaluate_command.main([*sizes, *overrides, f"output_dir={tmp_path / folder}"])
        return read_results(tmp_path / folder)

    return run


@pytest.fixture
def refused(capsys):
    """Run a command that must fail with one line, and return that line."""

    def run(command, *arguments, **options):
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            command(*arguments, **options)
        assert stop.value.code == 2
        message = capsys.readouterr().err
        assert message.startswith("error: ") and message.count("\n") == 1
        return message

    return run
