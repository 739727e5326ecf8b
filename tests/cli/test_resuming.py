"""A folder holds one run, of one version of everything that it depends on."""

import errno
import json
import multiprocessing
import shutil
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from mmlearn import read_results
from mmlearn.cli import report
from mmlearn.runs.folder import locked
from tests.helpers import FIXTURES, gaussian

pytestmark = pytest.mark.usefixtures("no_plots")
OLD = FIXTURES / "format1" / "sweeps"
# The command that began a folder there.
FILE = ["channel=file", "channel.path=h.npy", "channel.axes=[antenna,user,drop]"]
OLD_FILE = [*FILE, "system.scheduled=4", "sweep.key=system.bits", "sweep.values=[1,2]"]
MINE = """
import torch, mmlearn
import my_helper

class Mine(mmlearn.Scheduler):
    def __init__(self, step=1):
        self.step = step

    def schedule(self, drops, system):
        return my_helper.FIRST + self.step * torch.arange(system.scheduled).repeat(len(drops), 1)
"""


def edit(path, old, new):
    text = Path(path).read_text()
    assert old in text
    Path(path).write_text(text.replace(old, new))


@pytest.mark.slow
def test_each_changed_input_is_refused_by_name(evaluate, refused, tmp_path, monkeypatch):
    Path("conf/scheduler").mkdir(parents=True)
    Path("conf/scheduler/mine.yaml").write_text("_target_: mine.Mine\nstep: 1\n")
    Path("conf/csi").mkdir()
    Path("conf/csi/mine.yaml").write_text("defaults: [noisy, _self_]\nerror_db: -5\n")
    Path("mine.py").write_text(MINE)
    Path("my_helper.py").write_text("FIRST = 0\n")
    channels = gaussian(0, 16, 14, 6)
    np.save("h.npy", channels)
    channels[:, 5, 3] *= 1j
    np.save("other.npy", channels)
    shutil.copy(FIXTURES / "format1/best.ckpt", "best.ckpt")
    names = ["scheduler.names=[mine,pointer]", "scheduler.checkpoint=best.ckpt"]
    command = ["--config-dir", "conf", *FILE, *names, "+variants={a:['csi=mine']}"]
    first = evaluate(*command)
    changes = {
        "channel.path h.npy": ("h.npy", Path("other.npy").read_bytes()),
        "scheduler.checkpoint best.ckpt": ("best.ckpt", (OLD.parent / "last.ckpt").read_bytes()),
        "the code in mine.py": ("mine.py", MINE.replace("FIRST +", "FIRST + 1 +").encode()),
        "the code in my_helper.py": ("my_helper.py", b"FIRST = 1"),
        "scheduler/mine.yaml": ("conf/scheduler/mine.yaml", b"_target_: mine.Mine\nstep: 2"),
        "the file csi/mine.yaml": ("conf/csi/mine.yaml", b"defaults: [noisy]"),
    }
    for name, (path, content) in changes.items():
        original = Path(path).read_bytes()
        Path(path).write_bytes(content)
        assert f"a change to {name}:" in refused(evaluate, *command)
        Path(path).write_bytes(original)
    assert "system.bits was 3" in refused(evaluate, *command, "system.bits=2")
    edit("mine.py", "class Mine", "# A comment changes nothing.\nclass Mine")
    assert evaluate(*command, "threads=1") == first


def test_a_value_that_the_source_does_not_show_is_refused(evaluate, refused):
    Path("knobbed.py").write_text(
        MINE.replace("import my_helper", "FIRST = 0").replace("my_helper.", "")
    )
    command = ["scheduler=random", "scheduler._target_=knobbed.Mine"]
    assert evaluate(*command) == evaluate(*command)
    sys.modules["knobbed"].FIRST = 1
    assert "what your code does" in refused(evaluate, *command)


def test_merging_runs_of_different_code_warns(evaluate, capsys, monkeypatch):
    monkeypatch.setattr(report, "draw", lambda *arguments: None)
    Path("mine.py").write_text(MINE)
    for bits in (1, 2):
        Path("my_helper.py").write_text(f"FIRST = {bits}\n")
        own = ["scheduler=random", "scheduler._target_=mine.Mine"]
        evaluate(*own, f"system.bits={bits}", folder=f"runs/{bits}")
    report.main(["runs"])
    assert "the code in my_helper.py was not the same" in capsys.readouterr().out


def hold(folder, held):
    with locked(folder):
        held.set()
        time.sleep(60)


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_a_folder_in_use_is_refused_until_its_run_is_killed(evaluate, refused, tmp_path):
    context = multiprocessing.get_context("fork")
    held = context.Event()
    other = context.Process(target=hold, args=(tmp_path / "run", held))
    other.start()
    try:
        assert held.wait(30)
        assert "in use by another run" in refused(evaluate, "scheduler=random")
        assert not (tmp_path / "run/config.yaml").exists()
    finally:
        other.kill()
        other.join()
    assert evaluate("scheduler=random")["complete"]


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.ENOSYS])
def test_a_file_system_without_locks_gets_a_warning(code, evaluate, monkeypatch, capsys):
    def flock(*arguments):
        raise OSError(code, "no locks")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", flock)
    assert evaluate("scheduler=random", "backend=torch")["complete"]
    assert "has no locks" in capsys.readouterr().err


@pytest.mark.slow
def test_a_format_1_sweep_notices_another_file_by_its_results(evaluate):
    shutil.copytree(OLD / "file", "run")
    saved = read_results("run")["results"]
    np.save("h.npy", gaussian(1, 16, 14, 10))
    document = evaluate(*OLD_FILE, small=False)
    assert document["complete"] and read_results("run/replaced/0")["results"] == saved
    assert document["results"][0]["mean_sum_rate"] != saved[0]["mean_sum_rate"]


@pytest.mark.parametrize(("changed", "pooled"), [(False, True), (True, True), (False, False)])
def test_saved_points_outlast_an_upgrade_only_if_their_results_and_definitions_do(
    changed, pooled, evaluate, monkeypatch, signal_at_second_point
):
    sweep = ["scheduler=greedy", "slots=8", "settling_slots=0", "sweep.key=system.bits"]
    sweep += ["sweep.values=[1,2]", "fairness=proportional"]
    signal_at_second_point()
    with pytest.raises(SystemExit):
        evaluate(*sweep)
    document = json.loads(Path("run/results.json").read_text())
    # As if earlier code had counted otherwise, though it chose the same users in every slot.
    (saved,) = document["results"]
    saved["mean_sum_rate"] *= 1 + 0.01 * changed
    if not pooled:
        assert saved.pop("pooled")
    Path("run/results.json").write_text(json.dumps(document))
    monkeypatch.setattr("mmlearn.runs.folder.package_digest", lambda: "upgraded")
    first, _ = evaluate(*sweep)["results"]
    assert first["mean_sum_rate"] * (1 + 0.01 * changed) == pytest.approx(saved["mean_sum_rate"])
    is_kept = pooled and not changed
    assert (first if is_kept else read_results("run/replaced/0")["results"][0]) == saved


def test_a_finished_run_keeps_its_results_and_merging_it_warns(evaluate, capsys, monkeypatch):
    monkeypatch.setattr(report, "draw", lambda *arguments: None)
    first = evaluate("scheduler=random", folder="runs/1")
    monkeypatch.setattr("mmlearn.runs.folder.package_digest", lambda: "upgraded")
    assert evaluate("scheduler=random", folder="runs/1") == first
    assert "Other code of mmlearn finished this run" in capsys.readouterr().out
    evaluate("scheduler=random", "system.bits=1", folder="runs/2")
    report.main(["runs"])
    assert "the code of mmlearn was not the same" in capsys.readouterr().out
