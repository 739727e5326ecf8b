"""A user's experiment, recipe or saved config means what it says."""

from pathlib import Path

import pytest
import torch
import yaml

from mmlearn import InputError, InputWarning, read_results
from mmlearn.cli import evaluate as evaluate_command
from mmlearn.cli import train
from mmlearn.cli.launch import job_of
from tests.helpers import SMALL_OVERRIDES

pytestmark = pytest.mark.usefixtures("no_plots")
HEADER = "# @package _global_\n"
BODY = "defaults:\n  - override /link: mcs\n\nsystem:\n  bits: 1\nlink: {harq_attempts: 2}\n"
SAVED_AS = {
    "marked": "\ufeff" + HEADER + BODY,
    "dashes": "---\n" + HEADER + BODY,
    "commented": "# Café\n" * 100 + HEADER + BODY,
    "remark": "#@package _global_  # keep this line\n" + BODY,
    "windows": (HEADER + BODY).replace("\n", "\r\n"),
    "pasted": BODY.replace(" ", "\N{NO-BREAK SPACE}"),
    "bare": BODY,
    "including": "defaults: [bare]\n",
}


def write(name, text):
    path = Path("conf", name)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(text.encode())


def config_of(*overrides, command="evaluate"):
    return job_of(command, ["--config-dir=conf", *overrides, "output_dir=run"]).config


@pytest.mark.parametrize("command, group", [("evaluate", "experiment"), ("train", "recipe")])
def test_a_file_holds_however_it_was_saved(command, group):
    for name, text in SAVED_AS.items():
        write(f"{group}/{name}.yaml", text)
    write(f"{group}/short.yml", BODY)
    typed = config_of("link=mcs", "system.bits=1", "link.harq_attempts=2", command=command)
    for name in (*SAVED_AS, "short"):
        assert config_of(f"{group}={name}", command=command) == typed, name


def test_a_copy_of_one_of_our_files_goes_before_ours(capsys):
    write("experiment/fig2a.yaml", "drops: 7\n")
    write("beams/mine.yaml", "\ufeff---\n" + HEADER + "beams: strongest\n")
    config = config_of("experiment=fig2a", "beams=mine")
    assert (config["drops"], config["sweep"]["key"], config["beams"]) == (7, None, "strongest")
    evaluate_command.main(["--config-dir=conf", "experiment=fig2a", "--cfg", "job"])
    assert yaml.safe_load(capsys.readouterr().out)["drops"] == 7
    with pytest.raises(SystemExit) as stop:
        evaluate_command.main(["--config-dir=conf", "experiment=fig2a", "beams=mine", "--help"])
    shown = capsys.readouterr().out
    assert stop.value.code == 0 and "drops: 7" in shown and "follow, mine" in shown


def test_the_command_line_goes_before_a_file():
    blockage = "air: {blockage: {_target_: mmlearn.Blockage}}\n"
    write("experiment/named.yaml", "receiver: mmse\nlink: mcs\n" + blockage)
    own, typed = config_of("experiment=named"), ["receiver=zf", "link=robust", "air=[]"]
    assert (own["receiver"], own["link"]["target"], len(own["air"])) == ("mmse", 0.1, 1)
    assert config_of("experiment=named", *typed) == config_of(*typed)
    with pytest.raises(InputError, match=r"of air=\[blockage\]"):
        config_of("experiment=named", "air=[]", "air.blockage._target_=mmlearn.Blockage")
    write("experiment/spelled.yaml", "link: {_target_: mmlearn.MCSLink}\n")
    with pytest.raises(InputError, match="link=robust cannot hold"):
        config_of("experiment=spelled", "link=robust")


@pytest.mark.parametrize(
    "text, named",
    [
        ("# Nothing.\n", "holds no settings"),
        ("", "holds no settings"),
        ("- drops\n", "holds no settings"),
        ("bits: 1\n", "Did you mean system.bits?"),
        ("harq_attempts: 4\n", "Did you mean link.harq_attempts?"),
        ("setup: {bits: 1}\n", "there is no key setup"),
        ("system:\n\tbits: 1\n", r"mine.yaml.*line 2"),
    ],
)
def test_what_would_be_ignored_is_refused(text, named):
    write("experiment/mine.yaml", text)
    with pytest.raises(InputError, match=named):
        config_of("experiment=mine")


def test_a_files_unknown_key_is_not_taken_for_a_label_in_silence():
    write("experiment/mine.yaml", "population: 20\n")
    with pytest.warns(InputWarning, match="population is no setting"):
        config_of("experiment=mine")


def without_times(folder):
    return [row | {"ms_per_drop": None} for row in read_results(folder)["results"]]


@pytest.mark.slow
@pytest.mark.parametrize(
    "overrides",
    [
        ["experiment=candidates", "scheduler=greedy_shortlist", "plot.kind=means"],
        [
            *("scheduler=pointer", "air=[blockage]", "air.blockage.share=0.5", "slots=3"),
            *("channel.speed_kmh=30", "settling_slots=0", "scheduler.denoise=false"),
            "+variants={a:['air=[]','csi=noisy'],c:['channel=clustered','fairness=proportional']}",
        ],
    ],
)
def test_a_saved_config_gives_the_same_run(overrides, evaluate):
    evaluate(*overrides, folder="first")
    evaluate_command.main(["--config-path=first", "--config-name=config", "output_dir=again"])
    assert without_times("again") == without_times("first")
    assert not Path("outputs").exists()


def test_a_saved_config_of_the_index_loses_the_key_that_left_its_holding_open():
    today = job_of("evaluate", ["scheduler=index_tuned", "slots=4", "output_dir=run"]).config
    earlier = today | {"scheduler": today["scheduler"] | {"hold_slots": None}}
    write("config.yaml", yaml.safe_dump(earlier))
    assert job_of("evaluate", ["--config-path=conf", "output_dir=run"]).config == today


def test_a_saved_config_takes_changes_as_its_command_does():
    def config(*arguments):
        return job_of("evaluate", [*arguments, "output_dir=run"]).config

    first = ["experiment=mobility", "scheduler.names=[greedy]", "link.harq_attempts=2"]
    write("config.yaml", yaml.safe_dump(config(*first)))
    for change in ([], ["link=mcs", "receiver=mmse", "system.bandwidth_hz=5e7"]):
        assert config("--config-path=conf", *change) == config(*first, *change)


@pytest.mark.slow
def test_a_saved_training_gives_the_same_weights():
    sizes = ["max_steps=2", "validate_every=2", "validation_drops=4", "drops_per_step=2"]
    own = ["policy.width=2", "references=[]", "optimizer=sgd", "vary.system.bits=[1,2]"]
    train.main([*SMALL_OVERRIDES, *own, *(f"trainer.{s}" for s in sizes), "output_dir=first"])
    train.main(["--config-path=first", "--config-name=config", "output_dir=again"])
    first, again = (torch.load(f"{name}/checkpoints/last.ckpt") for name in ("first", "again"))
    torch.testing.assert_close(again["policy"], first["policy"], rtol=0, atol=0)
