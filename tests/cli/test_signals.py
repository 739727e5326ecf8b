"""Signals and requeueing, with Slurm mocked by its variables and a script."""

import json
import os
import signal
from pathlib import Path

import pytest

from mmlearn import read_results
from mmlearn.cli import evaluate as evaluate_command
from tests.helpers import ROOT, SMALL_OVERRIDES

pytestmark = pytest.mark.usefixtures("no_plots")
SWEEP = ["scheduler=random", "drops=6", "sweep.key=system.bits", "sweep.values=[1,2,inf]"]


def without_times(document):
    return [{k: v for k, v in row.items() if k != "ms_per_drop"} for row in document["results"]]


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGUSR1])
def test_a_signalled_sweep_fails_says_how_to_resume_and_does(
    number, evaluate, signal_at_second_point, capsys
):
    started, handler = signal_at_second_point(number), signal.getsignal(number)
    with pytest.raises(SystemExit) as stop:
        evaluate(*SWEEP)
    assert stop.value.code == 128 + number and signal.getsignal(number) == handler
    assert "same output_dir to resume" in capsys.readouterr().err
    assert not read_results("run")["complete"]
    resumed = evaluate(*SWEEP)
    assert started == [1, 2, 2, float("inf")] and resumed["complete"]
    assert without_times(resumed) == without_times(evaluate(*SWEEP, folder="whole"))
    json.loads(Path("run/results.json").read_text(), parse_constant=pytest.fail)


def test_sigusr1_requeues_a_slurm_job_which_finds_its_default_folder(
    signal_at_second_point, tmp_path, monkeypatch
):
    Path("scontrol").write_text('#!/bin/sh\necho "$@" >> asked\n')
    Path("scontrol").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("SLURM_JOB_ID", "77")
    started = signal_at_second_point(signal.SIGUSR1)
    with pytest.raises(SystemExit):
        evaluate_command.main([*SMALL_OVERRIDES, *SWEEP])
    assert Path("asked").read_text() == "requeue 77\n"
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    evaluate_command.main([*SMALL_OVERRIDES, *SWEEP])
    (folder,) = Path("outputs/evaluate").iterdir()
    assert read_results(folder)["complete"] and started == [1, 2, 2, float("inf")]


PREEMPTED = """
import pathlib, signal, baselines, mmlearn

class Preempted(baselines.Random):
    def schedule(self, drops, system):
        if drops.seeds[0] != mmlearn.DropSource(system).draw([0]).seeds[0]:
            return super().schedule(drops, system)  # A probe, and not the test drops.
        with pathlib.Path("calls").open("a+") as calls:
            calls.write(f"{system.bits} ")
        if system.bits == 2 and not pathlib.Path("preempted").exists():
            pathlib.Path("preempted").touch()
            signal.raise_signal(signal.SIGTERM)
            signal.raise_signal(signal.SIGUSR2)
        return super().schedule(drops, system)
"""


@pytest.mark.slow
def test_submitit_requeues_a_preempted_job_which_resumes(evaluate, monkeypatch):
    Path("preempted.py").write_text(PREEMPTED)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    launcher = ["--multirun", "hydra/launcher=submitit_local", "output_dir=jobs"]
    own = "scheduler._target_=preempted.Preempted"
    evaluate_command.main([*SMALL_OVERRIDES, *SWEEP, own, *launcher])
    calls = Path("calls").read_text().split()
    assert calls.count("2") == calls.count("1") + 1 == calls.count("inf") + 1
    rates = [
        [row["mean_sum_rate"] for row in run["results"]]
        for run in (read_results("jobs/0"), evaluate(*SWEEP))
    ]
    assert rates[0] == rates[1]
