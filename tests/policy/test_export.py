"""What an export keeps, and what it refuses."""

import numpy as np
import pytest
import torch

import mmlearn
from mmlearn import InputError, Pointer, export_pointer
from mmlearn.cli import export
from mmlearn.policy.checkpoint import read_checkpoint
from tests.helpers import gaussian
from tests.training.commands import train_command

SIZES = {"users": 12, "rf_chains": 3, "scheduled": 3, "bits": 4, "snr_db": -5}
FLAGS = [f"--{key.replace('_', '-')}={value}" for key, value in SIZES.items()]


def checkpoint_with(folder, **system):
    """The shipped MMSE weights, as if trained on another system."""
    entries = read_checkpoint("mmse")
    entries["training"]["config"]["system"] |= system
    torch.save(entries, folder / "net.ckpt")
    return str(folder / "net.ckpt")


@pytest.mark.parametrize("name", ["net.onnx", "net.pt", "net"])
def test_a_suffix_that_is_not_written_is_refused(name, tmp_path, refused):
    assert ".pt2" in refused(export.main, [str(tmp_path / name)])
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_an_export_keeps_the_receiver_and_the_quantiser_of_its_checkpoint(tmp_path):
    weights = checkpoint_with(tmp_path, quantiser="uniform")
    export.main([str(tmp_path / "net.pt2"), "--checkpoint", weights, *FLAGS])
    drops = mmlearn.DropSource(mmlearn.System(antennas=8, **SIZES)).draw(range(1000))
    found = torch.export.load(tmp_path / "net.pt2").module()(torch.view_as_real(drops.channel))

    def differences(**kinds):
        expected = Pointer(weights)(drops, mmlearn.System(antennas=8, **SIZES, **kinds))
        return (found != expected).any(1).sum()

    assert differences(receiver="mmse", quantiser="uniform") == 0
    assert differences(receiver="mmse") > 0 and differences(quantiser="uniform") > 0


@pytest.fixture
def exported_system(tmp_path, monkeypatch):
    """Gives the system that the command exports for."""
    systems = []
    monkeypatch.setattr(export, "export_pointer", lambda pointer, system, _: systems.append(system))
    monkeypatch.setattr(torch.export, "save", lambda program, file: None)

    def run(checkpoint, *flags):
        export.main([str(tmp_path / "n.pt2"), "--checkpoint", str(checkpoint), *flags])
        return systems.pop()

    return run


def test_the_system_is_the_checkpoints_unless_a_flag_says_otherwise(exported_system, tmp_path):
    weights = checkpoint_with(tmp_path, **SIZES)
    expected = mmlearn.System(**SIZES | {"snr_db": 0.0})
    assert exported_system(weights, "--receiver=zf", "--snr-db=0") == expected


def test_an_export_has_the_sizes_that_a_channel_file_gave(exported_system, tmp_path):
    np.save(tmp_path / "h.npy", gaussian(0, 20, 9, 6))
    file = ["channel=file", f"channel.path={tmp_path}/h.npy", "channel.axes=[drop,user,antenna]"]
    keys = ["system.rf_chains=4", "system.scheduled=2", "system.bits=1", "trainer.max_steps=1"]
    train_command.main([*file, *keys, "references=[]", f"output_dir={tmp_path / 'run'}"])
    expected = mmlearn.System(antennas=6, rf_chains=4, users=9, scheduled=2, bits=1)
    assert exported_system(tmp_path / "run/checkpoints/best.ckpt") == expected


def test_a_pointer_that_the_export_would_not_equal_is_refused():
    with pytest.raises(InputError, match="what PointerSearch adds"):
        export_pointer(mmlearn.PointerSearch(), mmlearn.System())
    with pytest.raises(InputError, match="shortlist=2"):
        export_pointer(Pointer(shortlist=2), mmlearn.System())
