"""What an export keeps, and what it refuses."""

import pytest
import torch

import mmlearn
from mmlearn import InputError, Pointer, export_pointer
from mmlearn.cli import export
from mmlearn.policy.checkpoint import read_checkpoint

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


def test_a_flag_wins_and_a_default_unlike_the_checkpoint_is_named(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(export, "export_pointer", lambda pointer, system: system)
    monkeypatch.setattr(
        torch.export, "save", lambda system, file: file.write(repr(system).encode())
    )
    weights = checkpoint_with(tmp_path, bits=1, snr_db=20)
    export.main([str(tmp_path / "n.pt2"), "--checkpoint", weights, "--receiver=zf", "--snr-db=0"])
    assert (tmp_path / "n.pt2").read_text() == repr(mmlearn.System(snr_db=0.0))
    (warning,) = capsys.readouterr().err.splitlines()
    assert "trained with bits=1" in warning and "--bits" in warning


def test_a_pointer_that_the_export_would_not_equal_is_refused():
    with pytest.raises(InputError, match="what PointerSearch adds"):
        export_pointer(mmlearn.PointerSearch(), mmlearn.System())
    with pytest.raises(InputError, match="shortlist=2"):
        export_pointer(Pointer(shortlist=2), mmlearn.System())
