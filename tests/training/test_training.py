"""The training command."""

import shutil

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from baselines import Greedy
from mmlearn import Pointer, Scenario, compare
from mmlearn.cell.scoring import scoring_named
from mmlearn.policy.networks.for_old_checkpoints.formula_pointer import FormulaPointer
from tests.helpers import FIXTURES, SMALL_OVERRIDES, gaussian, small_source
from tests.training.commands import load, same, train, train_command

VERSION_1 = FIXTURES / "format1"


def curves(folder):
    return EventAccumulator(str(folder / "tensorboard")).Reload()


@pytest.mark.slow
def test_training_lifts_the_pointer_above_its_untrained_self(tmp_path):
    point = ["system.bits=1", "system.snr_db=20"]
    train(tmp_path / "0", *point, "trainer.max_steps=1", "trainer.learning_rate=0")
    train(tmp_path / "1", *point, "trainer.max_steps=120", "trainer.validate_every=120")
    schedulers = {name: Pointer(tmp_path / name / "checkpoints/last.ckpt") for name in "10"}
    scenario = Scenario(small_source(bits=1, snr_db=20))
    row = compare(schedulers, scenario, drops=1000, reference="0").rows[0]
    assert row["mean_difference"] > 2 * row["difference_ci95"]


def test_a_run_leaves_plain_checkpoints_and_the_promised_curves(tmp_path):
    train(tmp_path, "policy.width=8", "precision=double", "references=[css,formula]")
    for name in ("best", "last"):
        assert load(tmp_path, name)["format"] == 3
        assert load(tmp_path, name)["architecture"]["arguments"]["width"] == 8
    events = curves(tmp_path)
    for name in ("reward", "loss", "entropy", "gradient_norm"):
        assert np.isfinite([event.value for event in events.Scalars(f"train/{name}")]).all()
    rates = {
        n: events.Scalars(f"validation/sum_rate/{n}") for n in ("PointerNetwork", "css", "formula")
    }
    assert all([event.step for event in curve] == [0, 4, 6] for curve in rates.values())
    best = max(event.value for event in rates["PointerNetwork"])
    assert load(tmp_path, "best")["training"]["validation_rate"] == pytest.approx(best)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["bussgang", "symbols"])
def test_validation_and_references_are_scored_in_closed_form(name, tmp_path):
    train(tmp_path, f"scoring={name}", "system.bits=1", "precision=double", "references=[greedy]")
    source = small_source(bits=1)
    drops = source.draw(range(8), "validation")
    unrevised = Pointer(tmp_path / "checkpoints/last.ckpt", revisions=0)
    schedulers = {"PointerNetwork": unrevised, "greedy": Greedy()}
    for label, scheduler in schedulers.items():
        users = scheduler(drops, source.system)
        real, modelled = (
            float(scoring_named(model).set_rates(drops.channel, users, source.system).sum() / 8)
            for model in ("bussgang", "aqnm")
        )
        logged = curves(tmp_path).Scalars(f"validation/sum_rate/{label}")[-1].value
        assert logged == pytest.approx(real) and abs(logged - modelled) > 0.05


@pytest.mark.slow
@pytest.mark.parametrize(
    "overrides",
    [
        ["loss=relaxed", "loss.entropy_bonus=0", "scoring=bussgang"],
        ["receiver=mmse", "system.subcarriers=2", "policy=no_attention", "combiner=two_stage"],
        ["csi=aoa", "+vary.channel.kind=[geometric,clustered]", "trainer.validation_points=2"],
        ["csi=noisy", "weighted_share=1", "trainer.validation_points=2", "loss=imitation"],
    ],
)
def test_other_settings_move_the_weights(overrides, tmp_path):
    weights = train(tmp_path, *overrides)
    assert all(value.isfinite().all() for value in weights.values())
    # This layer begins at zero.
    assert weights["correction.weight"].abs().max() > 1e-4


@pytest.mark.slow
def test_seed_zero_is_a_seed(tmp_path):
    first, again, other = (train(tmp_path / str(i), f"seed={s}") for i, s in enumerate((0, 0, 1)))
    assert same(first, again) and not same(first, other)


def test_training_can_start_from_shipped_weights(tmp_path):
    weights = train(tmp_path, "start_from=perfect", "trainer.learning_rate=0")
    assert same(weights, Pointer().network.state_dict())


@pytest.mark.slow
def test_a_format_1_checkpoint_is_fine_tuned_as_the_network_that_it_holds(tmp_path, refused):
    start = shutil.copy(VERSION_1 / "half_trained/checkpoints/best.ckpt", tmp_path)
    command = [tmp_path / "run", f"start_from={start}"]
    assert "policy.width=4" in refused(train, *command, "policy.width=32")
    assert "LSTMPointer" in refused(train, *command, "policy=lstm_pointer")
    weights, before = train(*command), torch.load(start)["policy"]
    assert 0 < max((weights[name] - before[name]).abs().max() for name in before) < 0.02
    assert type(Pointer(tmp_path / "run/checkpoints/last.ckpt").network) is FormulaPointer
    shutil.copy(VERSION_1 / "fully_trained.ckpt", start)
    assert "change to start_from" in refused(train, *command)


def test_a_half_done_run_of_format_1_ends_as_it_would_have(tmp_path, refused):
    folder = shutil.copytree(VERSION_1 / "half_trained", tmp_path / "run")
    command = [
        *SMALL_OVERRIDES,
        *("recipe=pointer", "policy.width=4", "precision=double", f"output_dir={folder}"),
        *("trainer.max_steps=8", "trainer.validate_every=4"),
        *("trainer.validation_drops=8", "trainer.validation_points=2"),
    ]
    assert "seed was 0" in refused(train_command.main, [*command, "seed=1"])
    train_command.main(command)
    expected = torch.load(VERSION_1 / "fully_trained.ckpt", weights_only=True)["policy"]
    torch.testing.assert_close(load(folder)["policy"], expected, rtol=0, atol=1e-9)


def test_an_earlier_run_is_never_overwritten(tmp_path, refused, capsys):
    train(tmp_path)
    before = (tmp_path / "checkpoints/last.ckpt").read_bytes()
    train(tmp_path)
    assert "Nothing was trained" in capsys.readouterr().out
    assert "seed was 0" in refused(train, tmp_path, "seed=1")
    assert (tmp_path / "checkpoints/last.ckpt").read_bytes() == before


@pytest.mark.slow
@pytest.mark.parametrize(
    "override, key",
    [
        ("system.scheduled=9", "system.scheduled"),
        ("trainer.samples=1", "trainer.samples"),
        ("trainer.samples=100000000000", "trainer.samples"),
        ("trainer.validation_drops=1e12", "trainer.validation_drops"),
        ("policy.width=10000000", "policy.width"),
        ("+policy.widht=8", "policy.width?"),
        ("references=greedy", "references=[greedy]"),
        ("references=[gredy]", "greedy?"),
        ("+vary.system.bits=[3,0]", "system.bits"),
        ("start_from=missing.ckpt", "start_from"),
        ("device=nowhere", "device"),
    ],
)
def test_bad_settings_are_refused_before_anything_is_written(override, key, tmp_path, refused):
    assert key in refused(train, tmp_path / "run", override)
    assert not (tmp_path / "run").exists()


@pytest.mark.slow
def test_a_network_trained_on_a_file_is_tied_to_its_data(tmp_path, evaluate, refused):
    data = gaussian(0, 20, 14, 16)
    np.save(tmp_path / "h.npy", data)
    file = [
        "channel=file",
        f"channel.path={tmp_path / 'h.npy'}",
        "channel.axes=[drop,user,antenna]",
    ]
    train(tmp_path / "train", *file, "channel.portion=[0,0.5]")
    pointer = [
        "scheduler=pointer",
        f"scheduler.checkpoint={tmp_path / 'train/checkpoints/best.ckpt'}",
    ]
    assert "channel.portion" in refused(evaluate, *file, *pointer)
    assert evaluate(*file, *pointer, "channel.portion=[0.5,1]")["results"][0]["mean_sum_rate"] > 0
    data[3, 2, 1] = 5
    np.save(tmp_path / "h.npy", data)
    assert "channel.path" in refused(train, tmp_path / "train", *file, "channel.portion=[0,0.5]")
