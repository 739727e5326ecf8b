from mmlearn.evaluation import progress


def test_a_log_gets_an_occasional_plain_line(capsys, monkeypatch):
    for seconds, lines in ((30, []), (0, ["run   0% 0/2", "run  50% 1/2", "run 100% 2/2"])):
        monkeypatch.setattr(progress, "_SECONDS_BETWEEN_LINES", seconds)
        with progress.progress_bar(desc="run", total=2, unit="drop", mininterval=0) as bar:
            bar.update()
            bar.update()
        *printed, rest = capsys.readouterr().err.split("\n")
        assert [line.partition(" drops [")[0] for line in printed] == lines and not rest
