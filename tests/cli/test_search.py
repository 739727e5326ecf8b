"""Searching over settings with Optuna's real sweeper."""

import optuna
import pytest
import yaml
from omegaconf import OmegaConf

from mmlearn.cli import evaluate, train
from mmlearn.cli.launch import launch
from mmlearn.cli.search import signed_for
from mmlearn.policy.checkpoint import best_score
from tests.training.commands import arguments, load

KEY = "system.snr_db"
# After two random trials, the sampler goes by the scores.
SEARCH = ["-m", "hydra/sweeper=optuna", "hydra.sweeper.sampler.n_startup_trials=2"]
SEARCH += ["hydra.sweeper.n_jobs=1", "hydra.sweeper.n_trials=3", f"{KEY}=interval(0.5,20)"]


def stored(folder):
    return [f"hydra.sweeper.storage=sqlite:///{folder}/study.db", "hydra.sweeper.study_name=snr"]


def winner(folder):
    return yaml.safe_load((folder / "optimization_results.yaml").read_text())["best_params"][KEY]


def search(folder, *overrides):
    """The SNRs tried in a search whose score is the SNR itself, with no training."""
    tried = []

    def prepare(job):
        tried.append(job.config["system"]["snr_db"])
        return lambda: tried[-1]

    launch("train", prepare, [*SEARCH, *overrides, f"output_dir={folder}"])
    return tried


@pytest.mark.slow
@pytest.mark.parametrize("direction", ["maximize", "[minimize]", "[maximize]"])
def test_the_best_trial_wins_in_any_direction(direction, tmp_path):
    assert max(search(tmp_path, f"hydra.sweeper.direction={direction}")) == winner(tmp_path)


def test_a_sweeper_with_no_direction_minimises_unless_it_says_otherwise():
    for maximises, expected in ((False, -2), (True, 2)):
        assert signed_for(OmegaConf.create({"optim": {"maximize": maximises}}), 2) == expected


@pytest.mark.slow
def test_an_interrupted_search_of_trainings_resumes(tmp_path, monkeypatch, capsys):
    command = arguments(tmp_path, *SEARCH, *stored(tmp_path), "trainer.max_steps=1")

    def stopped_after_two(last):
        if (tmp_path / "1").exists():
            raise KeyboardInterrupt
        return best_score(last)

    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(train, "best_score", stopped_after_two)
        train.main(command)
    train.main(command)
    assert capsys.readouterr().out.count("Nothing was trained") == 2
    lasts = [load(tmp_path / str(number)) for number in range(3)]
    scores = {x["training"]["config"]["system"]["snr_db"]: best_score(x) for x in lasts}
    assert winner(tmp_path) == max(scores, key=scores.get) == max(scores)
    storage = f"sqlite:///{tmp_path}/study.db"
    assert {t.params[KEY]: -t.value for t in optuna.load_study("snr", storage).trials} == scores
    assert [s.n_trials for s in optuna.get_all_study_summaries(storage)] == [2, 3]


@pytest.mark.slow
def test_a_search_with_no_storage_repeats_its_trials_and_can_grow(tmp_path):
    assert search(tmp_path) == search(tmp_path, "hydra.sweeper.n_trials=4")[:3]


@pytest.mark.slow
def test_another_folder_adds_to_a_study_and_follows_its_direction(tmp_path, refused):
    tried = search(tmp_path / "a", *stored(tmp_path), "hydra.sweeper.direction=maximize")
    tried += search(tmp_path / "b", *stored(tmp_path), "hydra.sweeper.direction=minimize")
    study = optuna.load_study("snr", f"sqlite:///{tmp_path}/study.db")
    assert [trial.value for trial in study.trials] == tried and len(set(tried)) == 6
    assert "several output folders" in refused(search, tmp_path / "a", *stored(tmp_path))


def test_a_search_that_cannot_work_is_refused_before_its_first_trial(tmp_path, refused):
    assert "one score" in refused(search, tmp_path, "hydra.sweeper.direction=[minimize,maximize]")
    assert "cannot be opened" in refused(search, tmp_path, *stored(tmp_path / "absent"))
    command = ["-m", "hydra/sweeper=optuna", "system.bits=1,2", f"output_dir={tmp_path}"]
    assert "only training" in refused(evaluate.main, command)
    assert not (tmp_path / "0").exists()
