"""A pooled metric is the same number in a validation as in a result row."""

import numpy as np
import pytest
import torch

import mmlearn
from baselines import RoundRobin
from mmlearn import Cell, ProportionalFair, Scenario
from tests.helpers import small_source


def test_a_validation_takes_the_percentile_of_all_its_users(tmp_path):
    limit = {"rate_p5": 1e-6}
    settings = {"slots": 12, "settling_slots": 0, "objective": "rate_p5", "constraints": limit}
    scenario = Scenario(small_source(users=5), fairness=ProportionalFair(), **settings)
    sizes = {"max_steps": 1, "drops_per_step": 2, "episode_slots": 12, "validation_drops": 6}
    options = {"loss": mmlearn.EpisodePPO(), "references": {}, "progress": False}
    mmlearn.train(mmlearn.PriorityNetwork, scenario, output_dir=tmp_path, **sizes, **options)
    best = tmp_path / "checkpoints/best.ckpt"
    scheduler, cell = (
        mmlearn.Pointer(best).adapted_to(scenario),
        Cell(scenario, range(6), "validation"),
    )
    known = cell.reset()
    while not cell.done:
        known, _ = cell.step(scheduler.decide(known, cell.system))
    expected = pytest.approx(np.percentile(cell.user_goodputs(), 5), rel=1e-4)
    summary = torch.load(best)["training"]
    assert summary["validation_rate"] == expected != cell.figures()["rate_p5"].mean().item()
    assert summary["validated_constraints"]["rate_p5"] == expected


def test_a_subclass_of_a_fairness_keeps_the_pooled_percentile():
    class Milder(ProportionalFair):
        def weights(self, average):
            return super().weights(average).sqrt()

    scenario = Scenario(small_source(), fairness=Milder(slots=12), settling_slots=0)
    result = mmlearn.compare({"a": RoundRobin()}, scenario, drops=5)
    expected = np.percentile(result.arrays["a.user_goodput"], 5)
    assert result.rows[0]["mean_rate_p5"] == pytest.approx(expected)
