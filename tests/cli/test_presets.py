"""Every preset, made small. All its variants are built, and the first one is run."""

import math

import pytest

from baselines import Random
from mmlearn import compare, read_results
from mmlearn.cli import evaluate as evaluate_command
from mmlearn.cli.launch import job_of
from mmlearn.evaluation.described import metric_of
from mmlearn.runs.sweep import run_points
from tests.helpers import ROOT, SMALL_OVERRIDES

PRESETS = sorted(path.stem for path in (ROOT / "conf/experiment").iterdir())
BLIND_TO_THE_CHANNEL = ("random", "round_robin")
DROPS = 8


def small_job(preset):
    few = [*SMALL_OVERRIDES, f"drops={DROPS}", "tuning_drops=1", "output_dir=run"]
    job = job_of("evaluate", [f"experiment={preset}", *few])
    config = job.config
    changes = [f"sweep.values={config['sweep']['values'][:1]}"]
    if preset == "fairness":
        changes += ["fairness.slots=3", "settling_slots=0"]
    elif (config["slots"] or 1) > 1:
        # Long slots, so that a short drop holds packets.
        changes += ["slots=8", "settling_slots=1", "system.slot_us=5000"]
    if preset == "sites":
        changes += ["channel.sites=1", "system.slot_us=125", "slots=60", "settling_slots=20"]
        # With less power, users who deliver nothing in so short a drop rule the sum of logs.
        changes += ["channel.max_power_dbm=40"]
    if job.choices["traffic"] == "packets":
        changes += ["traffic.budget_ms=10"]
    return job.changed(changes)


@pytest.mark.slow
@pytest.mark.parametrize("preset", PRESETS)
def test_a_preset_shows_all_that_it_names_and_its_schedulers_beat_chance(
    preset, monkeypatch, figures
):
    scenarios = []

    def run_the_first(points, *arguments, **options):
        scenarios.append(points[0].plan.scenario)
        return run_points(points[:1], *arguments, **options)

    monkeypatch.setattr(evaluate_command, "run_points", run_the_first)
    job = small_job(preset)
    evaluate_command.prepare(job)()
    rows = {row["scheduler"]: row for row in read_results("run")["results"]}

    assert list(rows) == job.config["scheduler"]["names"]
    for quantity in job.config["plot"]["figures"]:
        assert all(math.isfinite(row[f"mean_{quantity}"]) for row in rows.values()), quantity
    assert any(axes.has_data() for axes in figures[0].axes)

    (scenario,) = scenarios
    (chance,) = compare({"random": Random()}, scenario, drops=DROPS, tuning_drops=1).rows
    # The first point of `battery` is at full power, so it can save no energy.
    judged_by = "late_share" if preset == "battery" else scenario.objective
    sign = -1 if metric_of(chance, judged_by).lower_is_better else 1
    key = f"mean_{judged_by}"
    for name in rows.keys() - BLIND_TO_THE_CHANNEL:
        assert sign * (rows[name][key] - chance[key]) > 0.05 * abs(chance[key]), name
