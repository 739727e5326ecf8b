"""Files of format 1 must open in every later release. Never regenerate these fixtures."""

import numpy as np
import pytest
import torch
import yaml

from mmlearn import Drops, InputError, Pointer, System, read_results
from mmlearn.cli import report
from mmlearn.training.record import require_as_saved
from tests.helpers import CASES, FIXTURES, case_channel, small_source

VERSION_1 = FIXTURES / "format1"


@pytest.mark.parametrize("name", ["best", "last"])
def test_a_version_1_checkpoint_still_makes_its_picks(name):
    channel = torch.from_numpy(np.stack([case_channel(case) for case in CASES]))
    system = System(users=16, rf_chains=8, scheduled=6, bits=1, snr_db=20)
    picks = Pointer(VERSION_1 / f"{name}.ckpt")(Drops(channel=channel), system)
    assert picks.tolist() == np.loadtxt(VERSION_1 / "picks.txt", dtype=int).tolist()


@pytest.mark.renders
def test_a_version_1_result_still_opens_and_draws(tmp_path, capsys):
    rows, arrays = read_results(VERSION_1)["results"], np.load(VERSION_1 / "drops.npz")
    report.main([str(VERSION_1), "--output", str(tmp_path)])
    printed = capsys.readouterr().out
    for row in rows:
        assert arrays[f"{row['scheduler']}.sum_rate"].mean() == pytest.approx(row["mean_sum_rate"])
        assert f"{row['mean_sum_rate']:.2f}" in printed
    assert (tmp_path / "sum_rate.png").exists()


def test_a_seed_still_gives_the_drops_of_that_result(evaluate):
    stored = next(r for r in read_results(VERSION_1)["results"] if r["scheduler"] == "greedy")
    (row,) = evaluate("scheduler=greedy")["results"]
    assert row["mean_sum_rate"] == pytest.approx(stored["mean_sum_rate"], abs=1e-4)


@pytest.mark.parametrize(
    "change, message",
    [
        (lambda entries: entries.update(format=4), "format 4"),
        (lambda entries: entries["policy"].popitem(), "Missing key"),
        (lambda entries: entries["architecture"].update(width=8), "do not fit"),
        (lambda entries: entries.pop("architecture"), "not an mmlearn checkpoint"),
        (lambda entries: entries.update(source=small_source()), "more than tensors"),
    ],
)
def test_a_checkpoint_loads_strictly(change, message, tmp_path):
    entries = torch.load(VERSION_1 / "best.ckpt", weights_only=True)
    change(entries)
    torch.save(entries, tmp_path / "changed.ckpt")
    with pytest.raises(InputError, match=message):
        Pointer(tmp_path / "changed.ckpt")


def test_a_result_of_a_later_format_is_refused(tmp_path):
    (tmp_path / "results.json").write_text('{"format": 2, "config": {}, "results": []}')
    with pytest.raises(InputError, match="format 2"):
        read_results(tmp_path)


def test_an_older_folders_notes_on_a_file_count_by_their_facts_and_not_their_wording(tmp_path):
    def settings(normalize, note):
        return {"seed": 0, "system": {}, "settling_slots": 0, "channel": [normalize, note]}

    then = settings("user", "Read as a panel, with channel.element_order=[row,column].")
    (tmp_path / "config.yaml").write_text(yaml.safe_dump(then))
    require_as_saved(tmp_path, settings("user", "Planar, with channel.element_order=[row,column]."))
    for other in (
        settings("user", "Planar, with channel.element_order=[column,row]."),
        settings("none", "Read as a panel, with channel.element_order=[row,column]."),
    ):
        with pytest.raises(InputError, match="channel was"):
            require_as_saved(tmp_path, other)
