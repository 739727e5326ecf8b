"""Several processes give the results, warnings and errors of one."""

import importlib
import os
import signal
import subprocess
import sys
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import mmlearn
from baselines import CSS, Greedy
from mmlearn import InputError, InputWarning, Scenario
from mmlearn.core import cores
from mmlearn.evaluation import sharing
from mmlearn.evaluation.jobs import Task, Team
from mmlearn.evaluation.plan import UNDER_LOAD, ComparisonPlan
from mmlearn.evaluation.workers import Workers
from tests.helpers import ROOT, SMALL_OVERRIDES, small_source

SOURCE = small_source(mmlearn.GeometricChannels(speed_kmh=30), precision="single")
TRAFFIC = mmlearn.Packets(rate_mbps=900, per_second=4000, budget_ms=0.5)
CELL = Scenario(SOURCE, mmlearn.PilotCSI(period=4), traffic=TRAFFIC, slots=8)


MY_RULES = """
import mmlearn, my_constants
OFFSET = 0

class Spread(mmlearn.Scheduler):
    exponent = 1.0

    def schedule(self, drops, system):
        score = (drops.channel.abs() ** self.exponent).sum(-1)
        return (my_constants.SIGN * score).roll(OFFSET, -1).topk(system.scheduled).indices
"""


def without_times(rows):
    return [{key: value for key, value in row.items() if key != "ms_per_drop"} for row in rows]


@pytest.mark.slow
def test_the_results_warnings_and_errors_are_those_of_one_process(monkeypatch, tmp_path):
    """One pool serves all the cases, because it takes seconds to start."""

    class Local(mmlearn.Scheduler):
        def schedule(self, drops, system):
            warnings.warn("from a worker", UserWarning, stacklevel=1)
            return Greedy()(drops, system)

    class OddError(Exception):
        def __init__(self, first, second):
            super().__init__(f"{first} and {second}")

    def failing(advance):
        raise OddError("this", "that")

    def finished(*works):
        def job():
            return (yield [Task(work, size) for size, work in enumerate(works)])

        return dict(pool.finish({0: job()}, None, 1, 1))[0]

    monkeypatch.setattr(sharing, "_SECONDS_A_SLOT", 1e-5)
    (tmp_path / "my_rules.py").write_text(MY_RULES)
    (tmp_path / "my_constants.py").write_text("SIGN = 1")
    monkeypatch.syspath_prepend(tmp_path)
    my_rules = importlib.import_module("my_rules")
    # A worker that imported the files would see none of these.
    my_rules.Spread.exponent, my_rules.OFFSET, my_rules.my_constants.SIGN = 4.0, 1, -1
    rules = {"own": Local(), "css": CSS(), "edf": mmlearn.Prioritised(Greedy(), "exp_rule")}
    rules["changed"] = my_rules.Spread()
    plans = [ComparisonPlan(rules, replace(CELL, slots=n), 7, 2, trace=True) for n in (8, 6)]
    assert len(sharing.parts_of(range(7), CELL, 3)) == 4
    with warnings.catch_warnings(action="ignore"):
        alone = [plan.run() for plan in plans]
    with Workers(2) as pool:
        with warnings.catch_warnings(record=True, action="always") as caught:
            jobs = {place: plan.job() for place, plan in enumerate(plans)}
            shared = dict(pool.finish(jobs, None, 1, at_once=2))
        texts = " ".join(str(warning.message) for warning in caught)
        assert texts.count("from a worker") == 1 and "another process" not in texts
        for place, expected in enumerate(alone):
            assert without_times(shared[place].rows) == without_times(expected.rows)
            assert shared[place].notes == expected.notes
            np.testing.assert_equal(shared[place].arrays, expected.arrays)

        workers = finished(lambda _: os.getpid(), lambda _: -os.getpid())
        assert workers[0] > 0 > workers[1] and os.getpid() not in map(abs, workers)

        def sizes(some, advance):
            time.sleep(0.5)
            return [(each, len(some)) for each in some]

        def team(members):
            return (yield Team(sizes, members, 1))

        def side_by_side(*teams):
            return (yield [Task(team(members), 1) for members in teams])

        # A team is parted only while no other job has need of the workers.
        ((_, both),) = pool.finish({0: side_by_side("abc", "de")}, None, 1, 1)
        assert both == [[("a", 1), ("b", 2), ("c", 2)], [("d", 2), ("e", 2)]]
        with pytest.raises(OddError, match="this and that"):
            finished(failing)
        unpicklable = (number for number in [os.getpid()])
        with pytest.warns(InputWarning, match="so it ran in this one"):
            assert finished(lambda _: next(unpicklable)) == [os.getpid()]
        with pytest.raises(InputError, match="a worker process was killed"):
            finished(lambda _: os.kill(os.getpid(), signal.SIGKILL))


def test_cutting_the_drops_into_parts_keeps_each_drop_in_its_place(monkeypatch):
    def arrays():
        scenario = replace(CELL, source=replace(SOURCE, precision="double"))
        return mmlearn.compare({"a": Greedy()}, scenario, drops=7).arrays

    whole = arrays()
    monkeypatch.setattr(sharing, "_SECONDS_A_SLOT", 1e-9)
    for name, values in arrays().items():
        assert values == pytest.approx(whole[name], nan_ok=True), name


STALLING = """
import multiprocessing, os, pathlib, time
import mmlearn
from baselines import Greedy

class Stalling(mmlearn.Scheduler):
    def schedule(self, drops, system):
        if system.bits == 1 and multiprocessing.parent_process():
            pathlib.Path(f"{os.getpid()}.pid").touch()
            time.sleep(120)
        return Greedy()(drops, system)
"""


def wait_for(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def living_in_group(group):
    fields = []
    for stat in Path("/proc").glob("[0-9]*/stat"):
        try:
            fields.append(stat.read_text().rpartition(")")[2].split())
        except OSError:
            continue
    return [state for state, _, own, *_ in fields if int(own) == group and state != "Z"]


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
@pytest.mark.parametrize("stop", ["Ctrl-C", "a killed parent"])
@pytest.mark.slow
def test_a_stopped_sweep_leaves_no_process_and_resumes_with_one(
    stop, evaluate, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("mmlearn.cli.evaluate.draw", lambda *figure: None)
    Path("stalling.py").write_text(STALLING)
    Path("conf/scheduler").mkdir(parents=True)
    Path("conf/scheduler/stalling.yaml").write_text("_target_: stalling.Stalling")
    sweep = ["sweep.key=system.bits", "sweep.values=[1,2,3]", "--config-dir=conf"]
    sweep = ["scheduler=stalling", *sweep]
    small = [*SMALL_OVERRIDES, "drops=6", "tuning_drops=4", "output_dir=run", "workers=2"]
    process = subprocess.Popen(
        [sys.executable, ROOT / "evaluate.py", *small, *sweep],
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    )

    def saved():
        return mmlearn.read_results("run")["results"] if Path("run/results.json").exists() else []

    wait_for(lambda: len(saved()) == 2 and list(Path().glob("*.pid")))
    if stop == "Ctrl-C":
        os.killpg(process.pid, signal.SIGINT)
        assert process.communicate()[1].strip().startswith("interrupted: repeat")
    else:
        process.kill()
        process.communicate()
    wait_for(lambda: not living_in_group(process.pid))
    resumed, direct = (evaluate("workers=1", *sweep, folder=name) for name in ("run", "direct"))
    assert resumed["complete"] and UNDER_LOAD in resumed["notes"]
    assert without_times(resumed["results"]) == without_times(direct["results"])


def test_auto_heeds_slurm_the_memory_the_device_and_the_length(monkeypatch):
    def auto(seconds=100, threads=1, scenario=CELL, device="cpu"):
        needed = sharing.task_bytes(scenario, drops=32, entrants=4)
        return sharing.workers_worth_starting(seconds, needed, {device}, threads)

    monkeypatch.setattr(cores.loky, "cpu_count", lambda: 16)
    monkeypatch.setattr(cores, "memory_in_use", lambda: 0.3e9)
    monkeypatch.setattr(cores, "memory_limit", lambda: 100e9)
    assert (auto(), auto(threads=4), auto(seconds=2)) == (16, 4, 1)
    assert auto(device="cuda") == 1
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "6")
    assert auto() == 6
    monkeypatch.setattr(cores, "memory_limit", lambda: 3e9)
    assert auto() == 3
    # One layout of 19 sites takes more than 4 GB.
    monkeypatch.setattr(cores, "memory_limit", lambda: 16e9)
    city = Scenario(mmlearn.DropSource(mmlearn.System(), mmlearn.Sites(sites=19)))
    assert auto() == 6 and 2 <= auto(scenario=city) <= 3
    # Many small packets take more room than the channels that carry them.
    monkeypatch.setattr(cores, "memory_limit", lambda: 5e9)
    busy = replace(CELL, traffic=mmlearn.Packets(rate_mbps=900, per_second=1e5), slots=2000)
    assert auto(scenario=busy) < auto() == 6


@pytest.mark.parametrize("workers", ["0", "-1", "2.5", "all", "null", "true"])
def test_a_bad_number_of_workers_is_refused(workers, evaluate, refused):
    assert "workers must be" in refused(evaluate, f"workers={workers}")
