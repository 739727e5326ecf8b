from mmlearn.cli import paper


def test_an_override_that_breaks_a_later_figure_stops_the_first(refused, tmp_path, monkeypatch):
    monkeypatch.setattr(paper, "FIGURES", ("rate_cdf", "fig3a"))
    message = refused(paper.main, ["system.scheduled=20", f"--output={tmp_path}"])
    assert "system.scheduled" in message and not list(tmp_path.iterdir())
