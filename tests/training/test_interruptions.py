"""Signals, Slurm and DDP. Slurm is its environment variables and a script named scontrol."""

import os
import signal
import socket
import subprocess
import sys
import time

import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from mmlearn.policy.checkpoint import read_checkpoint
from tests.helpers import ROOT, gaussian
from tests.training.commands import (
    LOOPBACK,
    PATIENCE,
    Process,
    arguments,
    free_port,
    load,
    same,
    torchrun,
    train,
    train_on_one_disk,
    wait_for,
)

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals"),
]

LONGER = ["trainer.max_steps=28", "trainer.validate_every=4", "trainer.drops_per_step=4"]
ENDLESS = [*LONGER, "trainer.max_steps=1000000"]


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    train(folder, *LONGER)
    return folder


@pytest.fixture
def slurm(tmp_path):
    """The environment of one task. What scontrol is asked goes to requests.txt."""
    script = tmp_path / "bin" / "scontrol"
    script.parent.mkdir()
    script.write_text(f'#!/bin/sh\necho "$@" >> "{tmp_path}/requests.txt"\n')
    script.chmod(0o755)

    def environment(rank=0, tasks=1):
        return LOOPBACK | {
            "PATH": f"{script.parent}{os.pathsep}{os.environ['PATH']}",
            "SLURM_JOB_ID": "77",
            "SLURM_JOB_NAME": "train",
            "SLURM_NODELIST": "127.0.0.1",
            "SLURM_NODEID": "0",
            **dict.fromkeys(("SLURM_NTASKS", "SLURM_NTASKS_PER_NODE"), str(tasks)),
            **dict.fromkeys(("SLURM_PROCID", "SLURM_LOCALID"), str(rank)),
        }

    return environment


@pytest.fixture
def srun(tmp_path, slurm):
    def start(folder, *overrides, ranks=(0, 1)):
        port = {"MASTER_PORT": free_port()}
        command = arguments(folder, "trainer=ddp", *overrides)
        return [Process(tmp_path, command, slurm(rank, 2) | port) for rank in ranks]

    return start


def saved(folder):
    return (folder / "checkpoints/last.ckpt").exists


def test_a_killed_run_resumes_to_the_same_weights(whole, tmp_path, capsys):
    folder = tmp_path / "run"
    process = Process(tmp_path, arguments(folder, *LONGER), {})
    process.wait_for(saved(folder))
    process.send(signal.SIGKILL)
    assert process.exit_code() == -signal.SIGKILL
    time.sleep(1)  # TensorBoard orders its files by the second in their names.
    assert same(train(folder, *LONGER), load(whole)["policy"])
    assert "Resuming" in capsys.readouterr().out
    assert same(load(folder, "best")["policy"], load(whole, "best")["policy"])
    curve = (
        EventAccumulator(str(folder / "tensorboard"))
        .Reload()
        .Scalars("validation/sum_rate/PointerNetwork")
    )
    assert [event.step for event in curve] == list(range(0, 29, 4))


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_run_holds_its_folder_until_a_signal_makes_it_fail(number, tmp_path, refused):
    folder = tmp_path / "run"
    process = Process(tmp_path, arguments(folder, *ENDLESS), {})
    try:
        process.wait_for(saved(folder))
        assert "in use" in refused(train, folder, *ENDLESS)
    finally:
        process.send(number)
    assert process.exit_code() == 128 + number
    assert "to resume" in process.output and "Traceback" not in process.output


def test_sigusr1_requeues_the_job_which_finds_its_folder_again(whole, tmp_path, slurm):
    command = arguments(None, *LONGER)
    process = Process(tmp_path, command, slurm())
    process.wait_for(lambda: list(tmp_path.glob("outputs/train/*/checkpoints/last.ckpt")))
    process.send(signal.SIGUSR1)
    assert process.exit_code() == 128 + signal.SIGUSR1
    assert (tmp_path / "requests.txt").read_text() == "requeue 77\n"
    again = Process(tmp_path, command, slurm() | {"SLURM_RESTART_COUNT": "1"})
    assert again.exit_code() == 0 and "Resuming" in again.output
    (folder,) = (tmp_path / "outputs/train").iterdir()
    assert same(load(folder)["policy"], load(whole)["policy"])
    assert not list(tmp_path.rglob("hpc_*"))


def test_sigusr1_before_the_first_validation_requeues_too(tmp_path, slurm):
    command = arguments(tmp_path / "run", *ENDLESS, "trainer.validate_every=1000000")
    process = Process(tmp_path, command, slurm())
    process.wait_for((tmp_path / "run/tensorboard").exists)
    process.send(signal.SIGUSR1)
    assert process.exit_code() == 128 + signal.SIGUSR1 and "Traceback" not in process.output
    assert (tmp_path / "requests.txt").read_text() == "requeue 77\n"


def test_a_stray_checkpoint_in_the_working_folder_is_not_read(whole, tmp_path, slurm):
    (tmp_path / "hpc_ckpt_1.ckpt").write_bytes((whole / "checkpoints/last.ckpt").read_bytes())
    assert Process(tmp_path, arguments(tmp_path / "run"), slurm()).exit_code() == 0
    assert same(load(tmp_path / "run")["policy"], train(tmp_path / "plain"))


def test_under_submitit_the_job_outlives_sigterm_and_is_requeued(tmp_path, slurm):
    pytest.importorskip("submitit")
    from submitit.core import submission, utils

    from mmlearn.cli.train import main

    folder = tmp_path / "run"
    job = utils.DelayedSubmission(main, arguments(folder, *ENDLESS))
    job.set_timeout(timeout_min=1000, max_num_timeout=1)
    job.dump(utils.JobPaths(tmp_path, "77").submitted_pickle)
    environment = slurm() | {"SUBMITIT_EXECUTOR": "slurm"}
    process = Process(tmp_path, tmp_path, environment, submission.process_job)
    process.wait_for(saved(folder))
    process.send(signal.SIGTERM)
    step = load(folder)["training"]["step"]
    process.wait_for(lambda: load(folder)["training"]["step"] > step + 4)
    process.send(signal.SIGUSR2)
    assert process.exit_code() not in (0, None)
    assert (tmp_path / "requests.txt").read_text() == "requeue 77\n"


def test_ddp_stops_on_every_rank_resumes_and_then_has_nothing_to_do(whole, tmp_path, srun):
    folder = tmp_path / "run"
    command = [sys.executable, ROOT / "train.py", *arguments(folder, "trainer=ddp", *LONGER)]
    environment = os.environ | LOOPBACK | {"MASTER_PORT": free_port()}
    with subprocess.Popen(
        command, env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
    ) as first:
        try:
            wait_for(saved(folder), lambda: first.poll() is None)
            first.terminate()
            # The pipe closes only when the rank that it started has gone too.
            errors = first.communicate(timeout=PATIENCE)[1]
        finally:
            first.kill()
    assert first.returncode != 0 and errors.count("interrupted by SIGTERM") == 2, errors
    assert "Traceback" not in errors and "warn" not in errors.lower(), errors

    for expected in ("Resuming", "Nothing was trained"):
        ranks = srun(folder, *LONGER)
        assert [rank.exit_code() for rank in ranks] == [0, 0]
        assert expected in ranks[0].output and expected not in ranks[1].output
    assert [rank.exit_code() for rank in srun(None, *LONGER)] == [0, 0]
    (unbroken,) = (tmp_path / "outputs/train").iterdir()
    assert len(list((unbroken / "tensorboard").glob("events*"))) == 1
    weights, alone = load(folder)["policy"], load(whole)["policy"]
    assert same(weights, load(unbroken)["policy"])
    # With the same drops on both ranks, the averaged gradient would be a single process's.
    assert max((weights[name] - alone[name]).abs().max() for name in alone) > 1e-4


def test_ddp_keeps_a_start_that_training_spoils(tmp_path, srun):
    ranks = srun(tmp_path / "run", "start_from=perfect", "trainer.learning_rate=1")
    assert [rank.exit_code() for rank in ranks] == [0, 0], ranks[0].output
    assert same(load(tmp_path / "run", "best")["policy"], read_checkpoint("perfect")["policy"])


def test_ddp_learns_one_price_from_the_levels_of_all_ranks(tmp_path, srun):
    keys = ["policy=pointer_over_time", "loss=episode_ppo", "loss.epochs=1", "loss.parts=1"]
    keys += ["slots=3", "+constraints.sum_rate=500", "trainer.drops_per_step=2"]
    ranks = srun(tmp_path / "run", *keys)
    assert [rank.exit_code() for rank in ranks] == [0, 0], ranks[0].output
    # The limit is missed by far in each of the last four steps, in which the price may move.
    price = load(tmp_path / "run")["state_dict"]["multipliers.log_factors"]
    assert price.item() == pytest.approx(4 * 0.4 * 0.2)


@pytest.mark.parametrize("name", ["SIGUSR1", "SIGKILL"])
def test_a_signal_to_the_second_rank_stops_the_first(name, tmp_path, srun):
    # With S=1 some weights get no gradient, which DDP must not wait for.
    first, second = srun(tmp_path / "run", *ENDLESS, "system.scheduled=1")
    first.wait_for(saved(tmp_path / "run"))
    second.send(signal.Signals[name])
    assert first.exit_code() not in (0, None) and second.exit_code() not in (0, None)
    assert "to resume" in first.output and "Traceback" not in first.output
    if name == "SIGUSR1":
        assert (tmp_path / "requests.txt").read_text() == "requeue 77\n"


def test_ddp_under_sbatch_without_srun_requeues_once(tmp_path, slurm):
    # One task, whose variables the rank that Lightning starts inherits, with a LOCAL_RANK.
    job = {name: value for name, value in slurm().items() if "NTASKS" not in name}
    job["MASTER_PORT"] = free_port()
    command = arguments(tmp_path / "run", "trainer=ddp", *ENDLESS)
    ranks = [Process(tmp_path, command, job | {"LOCAL_RANK": rank}) for rank in "01"]
    ranks[0].wait_for(saved(tmp_path / "run"))
    ranks[0].send(signal.SIGUSR1)
    assert [rank.exit_code() for rank in ranks] == [128 + signal.SIGUSR1] * 2
    assert (tmp_path / "requests.txt").read_text() == "requeue 77\n"


def test_a_rank_that_waits_for_the_others_can_be_stopped(tmp_path, slurm):
    port = free_port()
    command = arguments(tmp_path / "run", "trainer=ddp")
    first = Process(tmp_path, command, slurm(0, 2) | {"MASTER_PORT": port})

    def listening():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", int(port))) == 0

    first.wait_for(listening)
    first.send(signal.SIGTERM)
    assert first.exit_code() == 128 + signal.SIGTERM and "to resume" in first.output


def test_ddp_that_could_not_work_is_refused(tmp_path, slurm, refused, monkeypatch):
    sweep = ["--multirun", "trainer=ddp", "seed=0,1"]
    assert "--multirun" in refused(train, tmp_path / "run", *sweep)
    for name, value in slurm().items():
        monkeypatch.setenv(name, value)
    assert "ntasks-per-node" in refused(train, tmp_path / "run", "trainer=ddp")
    monkeypatch.delenv("SLURM_NTASKS_PER_NODE")
    assert "ntasks-per-node" in refused(train, tmp_path / "run", "trainer=ddp")
    assert not (tmp_path / "run").exists()


def on_a_node(*keys):
    return arguments("run", "trainer=ddp", "trainer.devices=1", "trainer.num_nodes=2", *keys)


def test_two_nodes_train_together(tmp_path):
    meeting = ["--nnodes=2", "--master-addr=127.0.0.1", f"--master-port={free_port()}"]
    nodes = []
    for rank, keys in enumerate([on_a_node(), on_a_node("threads=1")]):
        command = [*meeting, f"--node-rank={rank}", str(ROOT / "train.py"), *keys]
        nodes.append(Process(tmp_path, command, LOOPBACK, torchrun))
    assert [node.exit_code() for node in nodes] == [0, 0], [node.output for node in nodes]
    assert load(tmp_path / "run")["training"]["step"] == 6
    assert not list((tmp_path / "run").glob(".shared*"))


def two_nodes(tmp_path, first, second):
    """Exit codes and output of two nodes, given as (its folder, its keys).

    They get the variables that torchrun would set, which is far quicker than running it.
    """
    job = LOOPBACK | {"MASTER_PORT": free_port(), "TORCHELASTIC_RUN_ID": "none", "WORLD_SIZE": "2"}
    job |= {"LOCAL_RANK": "0", "LOCAL_WORLD_SIZE": "1"}
    nodes = []
    for rank, (place, keys) in zip("01", (first, second), strict=True):
        (tmp_path / place).mkdir(exist_ok=True)
        own = job | {"RANK": rank, "GROUP_RANK": rank}
        nodes.append(Process(tmp_path / place, on_a_node(*keys), own, train_on_one_disk))
    return [node.exit_code() for node in nodes], [node.output for node in nodes]


@pytest.mark.parametrize(
    ("second", "cause"),
    [
        (("a", ["system.snr_db=0"]), "differ in system.snr_db: rank 0 has 6, and rank 1 has 0"),
        (("b", []), "rank 1 does not see the output_dir of rank 0"),
    ],
)
def test_nodes_that_do_not_run_the_same_are_refused_at_the_start(second, cause, tmp_path):
    codes, errors = two_nodes(tmp_path, ("a", []), second)
    assert codes == [2, 2] and all(cause in text for text in errors), errors
    assert not list(tmp_path.glob("*/run/*"))


def test_nodes_with_different_data_under_one_name_are_refused(tmp_path):
    for seed, place in enumerate("ab"):
        (tmp_path / place).mkdir()
        np.save(tmp_path / place / "H.npy", gaussian(seed, 40, 14, 16))
    keys = ["channel=file", "channel.path=H.npy", "channel.axes=[drop,user,antenna]"]
    codes, errors = two_nodes(tmp_path, ("a", keys), ("b", keys))
    assert codes == [2, 2] and all("differ in channel.path" in text for text in errors), errors
