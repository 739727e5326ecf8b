import csv
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
from scipy.io import loadmat

from mmlearn import InputError, Pointer, compare, read_results
from mmlearn.cli import evaluate as evaluate_command
from mmlearn.cli import report
from mmlearn.cli.build import Builder
from mmlearn.cli.launch import job_of
from mmlearn.core.storage import atomic_write
from mmlearn.runs.sweep import Point, _said_once
from tests.helpers import ROOT, SMALL_OVERRIDES, gaussian

SWEEP = ["scheduler.names=[random,greedy]", "sweep.key=system.bits", "sweep.values=[1,2,inf]"]


@pytest.mark.renders
def test_the_default_run_prints_a_table_and_writes_matching_files(evaluate, tmp_path, capsys):
    document = evaluate("write_mat=true")
    printed, folder = capsys.readouterr().out, tmp_path / "run"
    assert document["format"] == 1 and document["config"]["system"]["users"] == 14
    with (folder / "results.csv").open(newline="") as file:
        table = list(csv.DictReader(file))
    arrays, mat = np.load(folder / "drops.npz"), loadmat(folder / "drops.mat", simplify_cells=True)
    assert arrays["format"] == 1 and mat["index_base"] == 1 and len(table) >= 12
    for row, line in zip(document["results"], table, strict=True):
        name = row["scheduler"]
        assert f"{row['mean_sum_rate']:.2f} ± " in printed and line["scheduler"] == name
        assert arrays[f"{name}.users"].shape == (6, 4)
        assert float(line["mean_sum_rate"]) == pytest.approx(arrays[f"{name}.sum_rate"].mean())
        assert (mat[name]["users"] == arrays[f"{name}.users"] + 1).all()
    assert (folder / "sum_rate.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.slow
def test_the_script_runs_without_warnings_in_an_ascii_locale(tmp_path):
    def run(*overrides):
        command = [sys.executable, ROOT / "evaluate.py", *SMALL_OVERRIDES, *overrides]
        ascii_only = os.environ | {"PYTHONIOENCODING": "ascii"}
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, env=ascii_only)

    good = run("drops=4", "scheduler.names=[css,greedy,pointer]", "tuning_drops=2")
    assert good.returncode == 0 and "warn" not in good.stderr.lower()


@pytest.mark.parametrize(
    "preset, axes", [("file", "aud"), ("sionna", "dxauxxx"), ("deepmimo", "uxax")]
)
@pytest.mark.usefixtures("no_plots")
def test_files_give_their_sizes_and_leave_chordal_out(preset, axes, evaluate, tmp_path, capsys):
    lengths = {"d": 6, "u": 9, "a": 8, "x": 2}
    path = tmp_path / "canaux (été), 2" / "H.NPY"
    path.parent.mkdir()
    with path.open("wb") as file:
        np.save(file, gaussian(0, *[lengths[axis] for axis in axes]))
    named = ["channel.axes=[antenna,user,drop]"] if preset == "file" else ["drops=6"]
    chosen = ["scheduler.names=[chordal,mbas]", "system.scheduled=3"]
    document = evaluate(f"channel={preset}", f"channel.path={path}", *named, *chosen, small=False)
    (row,) = document["results"]
    # A drop takes only part of a pool.
    users = 8 if preset == "deepmimo" else 9
    assert [row["system"][key] for key in ("antennas", "rf_chains", "users")] == [8, 8, users]
    assert row["drops"] == 6 and "dominant_beams" in row["parameters"]
    assert "chordal is left out: it needs the directions" in capsys.readouterr().out


@pytest.mark.parametrize("choice", ["csi=aoa", "fairness=proportional"])
def test_what_a_file_cannot_give_is_refused_by_name(choice, evaluate, refused, tmp_path):
    np.save(tmp_path / "h.npy", gaussian(0, 16, 14, 6))
    file = [f"channel.path={tmp_path / 'h.npy'}", "channel.axes=[antenna,user,drop]"]
    assert choice in refused(evaluate, "channel=file", *file, choice)


@pytest.mark.usefixtures("no_plots")
def test_partial_knowledge_fairness_mmse_and_wideband_combine(evaluate, tmp_path):
    choices = ["csi=cqi", "fairness=proportional", "receiver=mmse", "system.subcarriers=2"]
    small = ["fairness.slots=8", "scheduler.names=[greedy,pointer,random]"]
    document = evaluate(*choices, *small, "scoring=symbols", "scoring.symbols=200")
    greedy, pointer, random = (row["mean_sum_log_throughput"] for row in document["results"])
    assert min(greedy, pointer) > random and document["config"]["channel"]["snr_spread_db"] == 20
    assert np.load(tmp_path / "run/drops.npz")["pointer.users"].shape == (6, 8, 2, 4)


@pytest.mark.usefixtures("no_plots")
def test_a_schedulers_parameter_can_be_the_axis(evaluate):
    rows = evaluate("scheduler=sus", "sweep.key=scheduler.epsilon", "sweep.values=[0.01,0.9]")[
        "results"
    ]
    assert [row["parameters"]["epsilon"] for row in rows] == [0.01, 0.9]
    assert rows[0]["mean_scheduled"] < rows[1]["mean_scheduled"]


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (tmp_path / "file").write_text("old")
    with pytest.raises(OSError, match="full"), atomic_write(tmp_path / "file") as file:
        file.write(b"new")
        raise OSError("disk full")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.renders
def test_a_figure_is_redrawn_from_its_result_file(evaluate, tmp_path):
    evaluate(*SWEEP)
    report.main([str(tmp_path / "run/results.json"), "--output", str(tmp_path / "again")])
    assert (tmp_path / "again/sum_rate.png").read_bytes() == (
        tmp_path / "run/sum_rate.png"
    ).read_bytes()


@pytest.mark.usefixtures("no_plots")
def test_a_label_that_looks_like_a_formula_stays_text(evaluate, tmp_path):
    document = evaluate("scheduler=random", "+variants={-2+3:[]}")
    with (tmp_path / "run/results.csv").open(newline="") as file:
        assert next(csv.DictReader(file))["variant"] == "'-2+3"
    assert document["results"][0]["variant"] == "-2+3"


@pytest.mark.slow
@pytest.mark.renders
@pytest.mark.usefixtures("no_plots")
def test_multiruns_merge_into_one_table(evaluate, tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    jobs = ["scheduler.names=[random,greedy]", "system.bits=1,inf", "drops=6", *SMALL_OVERRIDES]
    chosen = ["--multirun", "hydra/launcher=joblib", f"output_dir={tmp_path / 'jobs'}"]
    evaluate_command.main([*chosen, *jobs])
    report.main([str(tmp_path / "jobs")])
    merged = read_results(tmp_path / "jobs/merged")["results"]
    swept = evaluate(*SWEEP, "sweep.values=[1,inf]")["results"]
    for key in ("scheduler", "point", "mean_sum_rate"):
        assert [row[key] for row in merged] == [row[key] for row in swept]
    assert (tmp_path / "jobs/merged/sum_rate.png").exists()


@pytest.mark.slow
@pytest.mark.usefixtures("no_plots")
def test_networks_are_named_rows_whose_files_count_as_inputs(
    evaluate, refused, tmp_path, monkeypatch, capsys
):
    shipped, a, b = ROOT / "mmlearn/checkpoints", "été (1), [x].ckpt", "b=2.ckpt"
    shutil.copy(shipped / "perfect.ckpt", a)
    shutil.copy(shipped / "mmse.ckpt", b)
    run = ["scheduler=pointer", f"+networks.mine=[{a},{b}]", f"+networks.one={a}", "reference=one"]
    pointer, mine, one = evaluate(*run)["results"]
    assert (mine["scheduler"], mine["seeds"], mine["reference"]) == ("mine", 2, "one")
    assert one["mean_sum_rate"] == pointer["mean_sum_rate"]
    assert "\nmine (2 seeds) & " in (tmp_path / "run/results.tex").read_text()

    monkeypatch.setattr("mmlearn.runs.folder.package_digest", lambda: "upgraded")
    evaluate(*run)
    assert "Other code of mmlearn finished this run" in capsys.readouterr().out

    monkeypatch.setattr(report, "draw", lambda *arguments: None)
    evaluate("scheduler=pointer", f"+networks.other={b}", "reference=other", folder="second")
    report.main(["run", "second"])
    assert not any(".ckpt" in row["variant"] for row in read_results("merged")["results"])

    shutil.copy(shipped / "bussgang.ckpt", b)
    assert f"networks.mine.checkpoint {b}" in refused(evaluate, *run)
    shutil.copy(a, b)
    assert "networks.mine: seeds 1 and 2 are the same" in refused(evaluate, *run)
    assert "already has this name" in refused(evaluate, f"+networks.pointer={a}")
    assert "networks.x: " in refused(evaluate, "+networks.x=missing.ckpt")
    assert "must be a checkpoint" in refused(evaluate, "+networks.x=[]")


@pytest.mark.parametrize(
    "choice, shortlist",
    [
        ("scheduler.names=[greedy,pointer] scheduler.shortlist=5", 5),
        ("scheduler.names=[greedy] scheduler.shortlist=5", 5),
        ("scheduler=pointer scheduler.shortlist=5", 5),
        ("scheduler=greedy_shortlist", None),
    ],
)
def test_a_setting_of_the_pointer_holds_for_a_users_network(choice, shortlist):
    own = ["+networks.mine=perfect", "drops=6", "tuning_drops=1", *choice.split()]
    (point,) = evaluate_command._points(job_of("evaluate", [*SMALL_OVERRIDES, *own]), Builder())
    pointers = {size: Pointer(shortlist=size) for size in (5, None)}
    ours = compare(
        {str(size): each for size, each in pointers.items()}, point.plan.scenario, drops=6
    )
    assert (ours.arrays["5.users"] != ours.arrays["None.users"]).any()
    assert point.plan.run().arrays["mine.sum_rate"] == pytest.approx(
        ours.arrays[f"{shortlist}.sum_rate"]
    )


@pytest.mark.usefixtures("no_plots")
def test_a_setting_that_the_sweep_replaces_is_pointed_out(evaluate):
    notes = evaluate(*SWEEP, "system.bits=5")["notes"]
    assert [note for note in notes if "no effect" in note] == [
        "system.bits=5 has no effect, since the sweep sets system.bits."
    ]


def test_chosen_schedulers_take_only_their_own_keys_from_a_presets_list():
    def chosen(*overrides):
        job = job_of("evaluate", ["experiment=mobility", *overrides])
        return Builder().chosen_schedulers(job)

    assert list(chosen("scheduler=index_tuned")) == ["index_tuned"]
    assert chosen("scheduler=css")["css"].dominant_beams == 2
    assert list(chosen("scheduler.names=[greedy,pointer]")) == ["greedy", "pointer"]
    assert chosen("scheduler.names=[greedy,css]")["css"].dominant_beams == 2
    for choice in ("scheduler=greedy", "scheduler.names=[greedy]"):
        with pytest.raises(InputError, match="dominant_beams"):
            chosen(choice, "scheduler.dominant_beams=3")


def test_a_note_that_every_point_has_is_said_once():
    points = [Point(None, None, {"seed": seed}, ()) for seed in (1, 2)]
    found = [["At seed=1: everywhere", "At seed=1: here"], ["At seed=2: everywhere"]]
    assert _said_once(points, found) == ["everywhere", "At seed=1: here"]
    assert _said_once(points, [found[0], []]) == found[0]
