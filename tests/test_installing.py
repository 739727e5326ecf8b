import os
import subprocess
import sys
import zipfile

import pytest
from hatchling.builders.wheel import WheelBuilder

from mmlearn import read_results
from tests.helpers import ROOT, SMALL_OVERRIDES


@pytest.mark.slow
def test_the_wheel_alone_does_the_main_job_from_another_folder(tmp_path):
    wheel = next(WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"]))
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(tmp_path / "site")
    (metadata,) = (tmp_path / "site").glob("*.dist-info")
    assert {path.name for path in (tmp_path / "site").iterdir()} == {
        "mmlearn",
        "baselines",
        metadata.name,
    }
    assert (
        "mmlearn-evaluate = mmlearn.cli.evaluate:main"
        in (metadata / "entry_points.txt").read_text()
    )
    program = "import mmlearn.cli.evaluate as command; print(command.__file__); command.main()"
    done = subprocess.run(
        [sys.executable, "-c", program, *SMALL_OVERRIDES, "scheduler=pointer", "output_dir=run"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(tmp_path / "site")},
        capture_output=True,
        text=True,
    )
    assert done.stdout.startswith(str(tmp_path / "site")), done.stderr
    assert read_results(tmp_path / "run")["results"][0]["mean_sum_rate"] > 0


@pytest.mark.slow
@pytest.mark.parametrize("name", ["train", "evaluate"])
def test_help_gives_examples_choices_and_settings(name, capsys):
    with pytest.raises(SystemExit):
        __import__(f"mmlearn.cli.{name}", fromlist=["main"]).main(["--help"])
    text = capsys.readouterr().out
    assert f"mmlearn-{name} " in text and "csi: aoa, cqi" in text and "rf_chains: 40" in text
