import errno
import multiprocessing
import os
import re
import subprocess
import sys
import threading

import numpy as np
import pytest
import torch

from baselines import CSS, Greedy, Random
from mmlearn import Drops, InputError
from mmlearn.kernels import compiling
from mmlearn.search.candidates import CandidateRates
from tests.helpers import ROOT, small_source


def double_it(values, doubled):
    for row in range(len(values)):
        doubled[row] = 2 * values[row]


def fresh_kernel():
    """As a new process would meet it."""
    return compiling.kernel(values="float32 drops", doubled="float32 drops")(double_it)


def run_fresh():
    doubled = np.empty(3, np.float32)
    fresh_kernel()(torch.arange(3.0), doubled)
    assert doubled.tolist() == [0, 2, 4]


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    return tmp_path


def test_it_compiles_once_and_says_so_and_a_damaged_cache_is_made_again(cache, capsys):
    run_fresh()
    assert "Compiling the double it kernel" in capsys.readouterr().err
    run_fresh()
    assert not capsys.readouterr().err
    (stored,) = cache.rglob("*.nbc")
    stored.write_bytes(stored.read_bytes()[:100])
    run_fresh()
    run_fresh()
    assert capsys.readouterr().err.count("Compiling") == 1


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_processes_that_start_together_compile_once(cache, capfd):
    processes = [multiprocessing.get_context("fork").Process(target=run_fresh) for _ in range(3)]
    for process in processes:
        process.start()
    for process in processes:
        process.join()
    assert [process.exitcode for process in processes] == [0, 0, 0]
    assert capfd.readouterr().err.count("Compiling") == 1


def test_it_runs_where_nothing_can_be_written(tmp_path, monkeypatch, capsys):
    blocked = tmp_path / "a file"
    blocked.touch()
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(blocked))
    monkeypatch.setenv("XDG_CACHE_HOME", str(blocked))
    monkeypatch.setattr(compiling, "_FOLDER", blocked)
    run_fresh()
    assert "set NUMBA_CACHE_DIR" in capsys.readouterr().err


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.ENOSYS])
def test_it_is_kept_on_a_file_system_without_locks(cache, monkeypatch, capsys, code):
    def refuse(*arguments):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)
    run_fresh()
    run_fresh()
    assert capsys.readouterr().err.count("Compiling") == 1


@pytest.mark.slow
def test_with_numba_turned_off_torch_does_the_work():
    code = "import mmlearn, baselines; print(mmlearn.compare({'g': baselines.Greedy()}, drops=2))"
    off = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    assert b"torch" in subprocess.check_output([sys.executable, "-c", code], env=off, cwd=ROOT)


def test_an_edit_to_a_shared_piece_is_a_new_kernel(tmp_path, monkeypatch):
    monkeypatch.setattr(compiling, "_FOLDER", tmp_path)
    sources = {
        "entry": "from mmlearn.kernels.middle import step",
        "middle": "from mmlearn.kernels import deep",
        "deep": "",
        "unrelated": "",
    }
    for name, text in sources.items():
        (tmp_path / f"{name}.py").write_text(text)
    digests = [compiling.source_digest(tmp_path / "entry.py")]
    for name in ("unrelated", "deep"):
        (tmp_path / f"{name}.py").write_text("X = 1")
        digests.append(compiling.source_digest(tmp_path / "entry.py"))
    assert digests[0] == digests[1] != digests[2]


@pytest.mark.parametrize("wrong", [torch.zeros(2), torch.zeros(3, 1), torch.zeros(3).double()])
def test_shapes_and_types_are_checked_before_anything_runs(wrong):
    with pytest.raises(InputError, match=r"doubled must be float32 \[drops=3\]"):
        fresh_kernel()(torch.zeros(3), wrong)


def test_weights_of_the_wrong_length_never_reach_a_kernel():
    source = small_source(precision="single")
    drops = source.draw(range(2)).replace(weights=torch.ones(2, 13))
    for scheduler in (Greedy(), CSS(0.5, 1)):
        with pytest.raises(InputError, match="weights must be"):
            scheduler(drops, source.system)


def test_threads_share_the_drops_and_change_no_pick(monkeypatch):
    source = small_source(precision="single")
    drops = source.draw(range(37))
    alone = Greedy()(drops, source.system)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    assert torch.equal(Greedy()(drops, source.system), alone)
    shares, spy = [], fresh_kernel()
    spy._compiled = lambda values, _: shares.append((len(values), threading.get_ident()))
    spy(torch.zeros(37), torch.zeros(37))
    assert sorted(size for size, _ in shares) == [12, 12, 13]
    assert len({thread for _, thread in shares}) > 1


def test_numba_is_loaded_only_through_the_kernels():
    loads = re.compile(r"^(from|import) (numba|llvmlite|mmlearn\.kernels)", re.MULTILINE)
    sources = [path for name in ("mmlearn", "baselines") for path in (ROOT / name).rglob("*.py")]
    assert {p.parent.name for p in sources if loads.search(p.read_text("utf-8"))} == {"kernels"}


@pytest.mark.parametrize("receiver", ["zf", "mmse"])
def test_an_overflow_is_left_for_scoring_to_report_not_hidden_by_serving_nobody(receiver):
    source = small_source(precision="single", snr_db=300, receiver=receiver)
    drops = Drops(channel=source.draw(range(2)).channel * 1e7)
    for scheduler in (Greedy(), CSS(0.5, 1, 2)):
        assert (scheduler(drops, source.system)[:, 0] >= 0).all()


def test_the_back_end_that_is_named_is_the_one_that_runs(monkeypatch):
    class Reversed(Greedy):
        def schedule(self, drops, system):
            return super().schedule(drops, system).users.flip(1)

    system = small_source().system
    single, double = (small_source(precision=p).draw([0]) for p in ("single", "double"))
    assert Greedy().backend_for(single, system) == "compiled"
    picks = Greedy()(single, system)
    monkeypatch.setattr(compiling.Kernel, "__call__", None)
    for scheduler, drops in ((Greedy(), double), (Reversed(), single), (Random(), single)):
        assert scheduler.backend_for(drops, system) == "torch"
        scheduler(drops, system)
    assert torch.equal(Reversed()(single, system), picks.flip(1))
    for backend, message in (("compiled", "precision=single"), ("numba", "must be one of")):
        insistent = Greedy()
        insistent.backend = backend
        with pytest.raises(InputError, match=message):
            insistent(double, system)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda h: CandidateRates(h.real, 1, 0), "channel must be complex"),
        (lambda h: CandidateRates(h, -3, 0), "not dB"),
        (lambda h: CandidateRates(h, 1, 0, "mrc"), "receiver"),
        (lambda h: CandidateRates(h, 1, 0, weights=torch.ones(2, 3)), r"real \[2, 5\]"),
        (lambda h: CandidateRates(h, 1, 0).of(torch.tensor([[0], [5]])), "user 5 is outside"),
        (lambda h: CandidateRates(h, 1, 0).start(torch.tensor([[0]])), r"int64 \[2, picks\]"),
        (lambda h: CandidateRates(h.requires_grad_(), 1, 0, backend="compiled"), "gradients"),
    ],
)
def test_candidate_rates_refuse_bad_arguments(call, message):
    with pytest.raises(InputError, match=message):
        call(torch.ones(2, 5, 3, dtype=torch.complex64))


def test_candidate_rates_pass_gradients():
    channel = small_source(precision="single").draw([0]).channel.requires_grad_()
    rates, users = CandidateRates(channel, 4, 0.1), torch.tensor([[3, 1, 7]])
    (direct,) = torch.autograd.grad(rates.of(users).sum(), channel)
    (stepwise,) = torch.autograd.grad(rates.start(users[:, :2]).with_each()[0, 7], channel)
    torch.testing.assert_close(stepwise, direct, atol=1e-4, rtol=1e-3)
