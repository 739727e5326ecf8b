import pytest

from mmlearn import InputError, read_results
from mmlearn.cli import paper
from tests.helpers import SMALL_OVERRIDES


@pytest.mark.slow
def test_a_figure_made_in_a_process_equals_one_made_directly(evaluate, tmp_path, capsys, no_plots):
    run = [*SMALL_OVERRIDES, "drops=6", "scheduler=greedy", f"output_dir={tmp_path / 'figure'}"]
    paper.evaluate_all([run], jobs=2)
    printed = capsys.readouterr().out
    (row,) = evaluate("scheduler=greedy")["results"]
    assert read_results(tmp_path / "figure")["results"][0]["mean_sum_rate"] == row["mean_sum_rate"]
    assert f"{row['mean_sum_rate']:.2f}" in printed
    with pytest.raises(InputError, match=r"^output_dir .* holds a different run \(seed"):
        paper._printed_by([*run, "seed=1"], None)


def test_an_override_that_breaks_a_later_figure_stops_the_first(refused, tmp_path, monkeypatch):
    monkeypatch.setattr(paper, "FIGURES", ("rate_cdf", "fig3a"))
    message = refused(paper.main, ["system.scheduled=20", f"--output={tmp_path}"])
    assert "system.scheduled" in message and not list(tmp_path.iterdir())
