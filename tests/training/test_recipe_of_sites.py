"""recipe=sites, made small, for the shipped pointer and for a user's network."""

import pytest

from tests.helpers import ROOT
from tests.training.commands import load, train_command

SMALL = ["recipe=sites", "channel.sites=1", "slots=12", "settling_slots=4", "loss.workers=1"]
SMALL += ["loss.population=4", "trainer.max_steps=2", "trainer.validation_episodes=1"]


@pytest.mark.slow
@pytest.mark.parametrize("is_own", [False, True])
def test_it_moves_the_offsets_of_the_network_that_it_is_given(is_own, tmp_path, monkeypatch):
    (tmp_path / "conf/policy").mkdir(parents=True)
    (tmp_path / "conf/policy/own.yaml").write_text("_target_: graph_over_time.Graph")
    monkeypatch.syspath_prepend(ROOT / "examples")
    own = ["--config-dir", str(tmp_path / "conf"), "policy=own"] * is_own
    train_command.main([*own, *SMALL, f"output_dir={tmp_path / 'run'}"])
    last = load(tmp_path / "run")
    assert ("Graph" in last["architecture"]["name"]) == is_own
    assert last["policy"]["searched_offsets"].any()
    # The shipped weights are trained, and the example starts its last layer at zero.
    assert last["policy"]["out.weight" if is_own else "layers.out.weight"].any() != is_own
