"""One message, before anything runs."""

import os
import resource
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import hydra
import pytest
from omegaconf import OmegaConf

from mmlearn import InputError, read_results
from mmlearn.cli import evaluate as evaluate_command
from mmlearn.cli import train
from mmlearn.cli.launch import job_of
from mmlearn.core.memory import cgroup_caps, memory_limit
from mmlearn.report.results import leaves
from tests.helpers import ROOT, SMALL_OVERRIDES

pytestmark = pytest.mark.usefixtures("no_plots")
QUICK = [*SMALL_OVERRIDES, "scheduler=random", "drops=2"]


@contextmanager
def address_space_left(size):
    """A real cap, so that a missing check fails its test and leaves the machine alone."""
    before = resource.getrlimit(resource.RLIMIT_AS)
    mapped = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (mapped + size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)


@pytest.fixture(scope="module")
def small_job():
    return job_of("evaluate", SMALL_OVERRIDES)


@pytest.mark.slow
@pytest.mark.parametrize(
    "overrides, named",
    [
        ("system.scheduled=9", "system.scheduled (9) cannot exceed system.rf_chains"),
        ("system.rf_chains=17", "system.rf_chains (17) cannot exceed system.antennas"),
        ("system.users=3", "cannot exceed system.users"),
        ("system.bits=0", "system.bits"),
        ("system.bits=2.5", "system.bits"),
        ("system.snr_db=nan", "system.snr_db"),
        ("system.users=100000000", "limit"),
        ("drops=0", "drops"),
        ("drops=1e9", "drops=1000000000"),
        ("seed=-1", "seed"),
        ("precision=half", "precision"),
        ("device=mps", "device=mps"),
        ("write_mat=no", "write_mat must be true or false, not 'no'"),
        ("channel=file channel.path=missing.mat", "channel.path: there is no file"),
        ("scheduler.names=[pointer] scheduler.checkpoint=missing.ckpt", "scheduler.checkpoint"),
        ("scheduler=css scheduler.epsilon=2", "scheduler.epsilon"),
        ("scheduler=css +scheduler.colour=2", "colour"),
        ("scheduler=css scheduler._target_=nowhere.Class", "cannot import"),
        ("scheduler=[css,greedy]", "scheduler.names"),
        ("scheduler.names=[greedy] scheduler.epsilon=0.2", "scheduler.epsilon"),
        ("scheduler=exhaustive system.users=200", "scheduler.max_sets"),
        ("scheduler=greedy csi=aoa", "scheduler=greedy"),
        ("scheduler=joint system.subcarriers=2", "scheduler=joint"),
        ("system.antennas=20 beams=subarray", "beams=subarray"),
        ("csi=cqi csi.reported_beams=9", "csi.reported_beams"),
        ("scoring=symbols system.bits=12", "system.bits"),
        ("scoring.name=bussgang", "scoring=bussgang"),
        ("sweep.key=system.scheduled sweep.values=[2,4,9]", "system.scheduled (9)"),
        ("plot.title=a(b", "cannot read 'plot.title=a(b'"),
        ("+drop=10", "there is no key drop. Did you mean drops?"),
        ("drop=10", "Did you mean drops?"),
        ("colour=red", "there is no key colour"),
        ("+bits=1", "Did you mean system.bits?"),
        ("bits=1", "Did you mean system.bits?"),
        ("system.snr=1", "Did you mean system.snr_db?"),
        ("+system.bit=1", "Did you mean system.bits?"),
        ("+system.receiver=mmse", "Did you mean receiver?"),
        ("+sweep.value=[1]", "Did you mean sweep.values?"),
        ("+scheduler.epsilom=0.2", "Did you mean epsilon?"),
        ("sweep.key=bits sweep.values=[1]", "Did you mean system.bits?"),
        ("schedular=css", "Did you mean scheduler?"),
        ("scheduler=gredy", "Did you mean greedy?"),
        ("scheduler.names=[gredy]", "Did you mean greedy?"),
        ("reference=gredy", "Did you mean greedy?"),
        ("receiver=MMSE", "Did you mean mmse?"),
        ("+variants={a:['drop=3']}", "Did you mean drops?"),
        ("+variants={a:['system.bits=1,2']}", "give each its own variant"),
        ("+variants={a:['threads=2']}", "variants.a cannot change threads"),
        ("sweep.key=threads sweep.values=[1,2]", "sweep.key cannot change threads"),
        ("+trainer.max_steps=5", "there is no key trainer"),
        ("scheduler=css +scheduler.extra=[greedy]", "scheduler= chooses one"),
        ("scheduler.samples=8", "It is a key of pointer_search"),
    ],
)
def test_a_bad_setting_is_named_in_one_line(overrides, named, small_job, capfd):
    few = [] if "scheduler=" in overrides else ["scheduler.names=[css,greedy]"]
    with pytest.raises(InputError) as refusal:
        evaluate_command.prepare(small_job.changed([*few, *overrides.split()]))
    assert named in str(refusal.value) and "\n" not in str(refusal.value)
    assert not capfd.readouterr().err and not list(Path().iterdir())


@pytest.mark.slow
@pytest.mark.parametrize(
    "command, arguments, named",
    [
        (evaluate_command, "+drop=10", "drops"),
        (evaluate_command, "experiment=fig2", "Did you mean fig2"),
        (evaluate_command, "system.bits=1,2", "--multirun"),
        (evaluate_command, "--multi-run", "Did you mean --multirun?"),
        (
            evaluate_command,
            "--multirun scheduler=random system.bits=1,0,2",
            "job 1 (system.bits=0)",
        ),
        (evaluate_command, "--multirun scheduler=random,gredy", "Did you mean greedy?"),
        (evaluate_command, "system.users=1000000 system.antennas=128", "system.users"),
        (evaluate_command, "tuning_drops=1000000000", "tuning_drops"),
        (evaluate_command, "scheduler.samples=100000000", "scheduler.samples"),
        (evaluate_command, "hydra.run.dir=here", "set output_dir"),
        (evaluate_command, "link.harq_attempts=4", "of link=mcs or link=robust"),
        (evaluate_command, "+link.harq_attempts=4", "of link=mcs or link=robust"),
        (evaluate_command, "sweep.key=csi.period sweep.values=[8]", "csi=pilots or csi=sounded"),
        (evaluate_command, "air.blockage.loss_db=20", "of air=[blockage]"),
        (evaluate_command, "channel.sites=1", "of channel=sites"),
        (evaluate_command, "scheduler.temperature=2", "write +scheduler.temperature="),
        (train, "traffic.budget_ms=5", "traffic=frames or traffic=packets"),
        (train, "trainer.samples=100000000", "trainer.samples"),
        (train, "policy.width=1000000", "policy.width"),
        (train, "references=3", "references must be"),
        (train, "references=greedy", "Did you mean 'references=[greedy]'?"),
        (train, "+trainer.max_step=5", "Did you mean trainer.max_steps?"),
        (train, "--multirun system.bits=1,0", "job 1"),
    ],
)
def test_both_commands_exit_2_and_write_nothing(command, arguments, named, refused):
    with address_space_left(3 * 2**30):
        assert named in refused(command.main, [*SMALL_OVERRIDES, *arguments.split()])
    assert not list(Path().iterdir())


@pytest.mark.slow
def test_every_key_refuses_a_value_of_the_wrong_kind(small_job):
    """This finds the keys by itself, so a new one is covered."""
    base, tried = small_job.changed(["scheduler=random"]), set()
    for group in ("channel", "csi", "fairness", "scoring", "link", "traffic", "scheduler"):
        for option in base.options(group):
            job = base.changed([f"{group}={option}"])
            for key, value in leaves(job.config):
                name = key.rpartition(".")[2]
                needs_data = job.config["channel"].keys() & {"path", "array"}
                if key in tried or name.startswith("_") or needs_data:
                    continue
                tried.add(key)
                wrong = "no" if isinstance(value, bool | int | float | list) else [["a"]]
                with pytest.raises(InputError, match=f"(?i){name}"):
                    # As a sweep sets a key, which spares composing the config again.
                    evaluate_command.prepare(replace(job, swept={key: wrong}))
                    pytest.fail(f"{key}={wrong} is accepted")
    assert {"write_mat", "scheduler.polish", "csi.denoise", "plot.title"} <= tried


def test_keys_may_still_be_added_where_they_mean_something(evaluate):
    Path("mine.py").write_text(
        "from baselines import Random\n"
        "class Mine(Random):\n"
        "    def __init__(self, x: int = 0, y: float = 0):\n"
        "        self.x, self.y = x, y\n"
    )
    own = ["scheduler=random", "scheduler._target_=mine.Mine", "+scheduler.x=1e1", "+scheduler.y=a"]
    referred = ["+snr=3", "system.snr_db=${snr}", "+_label=first", "+tag=x", "+name=x"]
    (row,) = evaluate(*own, *referred, "drops=1e1", "system.users=2e1")["results"]
    assert row["parameters"] == {"x": 10, "y": "a"} and type(row["parameters"]["x"]) is int
    assert (row["drops"], row["system"]["users"], row["system"]["snr_db"]) == (10, 20, 3)
    job = job_of("evaluate", ["channel=file", "+channel.select.time=0"])
    assert job.config["channel"]["select"] == {"time": 0}
    assert job_of("train", ["+vary.system.bits=[1,2]"]).config["vary"]["system"]["bits"] == [1, 2]


@pytest.mark.parametrize(
    "name, overrides",
    [
        ("evaluate", ["experiment=fig2b", "channel=clustered", "~system.bits", "++seed=3"]),
        ("evaluate", ["fairness=proportional", "scheduler=pointer", "+variants={a:[b]}"]),
        ("train", ["recipe=pointer_cqi", "trainer=ddp", "system={bits:1}"]),
    ],
)
def test_a_config_is_the_one_that_hydra_composes(name, overrides):
    overrides = [*overrides, "output_dir=run"]
    with hydra.initialize_config_dir(str(ROOT / "conf"), version_base="1.3"):
        expected = OmegaConf.to_container(hydra.compose(name, overrides), resolve=True)
    job = job_of(name, ["csi=noisy", "system.users=7"])
    assert job.configs.resolve(overrides, {}) == expected


def test_a_multiruns_output_dir_is_one_plain_path(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    evaluate_command.main([*QUICK, "--multirun", "seed=1,2", "output_dir=~/it's a,b\\"])
    root = tmp_path / "home" / "it's a,b\\"
    assert [path.name for path in tmp_path.iterdir()] == ["home"]
    assert [read_results(job)["config"]["seed"] for job in sorted(root.glob("[0-9]"))] == [1, 2]


@pytest.mark.parametrize("flags", [[], ["--multirun"]])
def test_a_folder_that_cannot_be_written_is_refused(flags, refused, tmp_path, monkeypatch):
    # Permissions do not bind the superuser, who may be running this.
    monkeypatch.setattr(os, "access", lambda path, mode: Path(path) != tmp_path)
    assert "read-only" in refused(evaluate_command.main, [*QUICK, *flags, "output_dir=a/b"])


def test_the_memory_limit_follows_the_address_space_and_cgroups(tmp_path):
    free = memory_limit()
    with address_space_left(2**28):
        capped = memory_limit()
    assert capped == pytest.approx(2**28, rel=0.1) and capped < free
    for path, text in {
        "proc/self/cgroup": "4:memory:/old\n3:cpu:/other\n0::/job/step\n",
        "sys/fs/cgroup/memory/old/memory.limit_in_bytes": "7000\n",
        "sys/fs/cgroup/job/step/memory.max": "max\n",
        "sys/fs/cgroup/job/memory.max": "6000\n",
    }.items():
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_text(text)
    assert list(cgroup_caps(tmp_path)) == [7000, 6000]
