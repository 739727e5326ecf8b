"""What the framework does for a user's network: decoding it, and storing it."""

import math
import zipfile

import pytest
import torch

import mmlearn
from mmlearn import Drops, InputError, Pointer, PointerSearch, System
from mmlearn.cli import export
from mmlearn.policy.networks.pointer import PointerNetwork
from tests.helpers import CASES, FIXTURES, case_channel, saved, small_source


class Loudest(mmlearn.Policy):
    """Scores by energy, never masks, and stops below `least` if that is given."""

    def __init__(self, least=None, keep=None, fault=None):
        super().__init__()
        self.least, self.keep, self.fault = least, keep, fault
        self.gain = torch.nn.Linear(1, 1, bias=False)
        self.gain.weight.data[:] = 1

    def shortlist(self, inputs):
        return None if self.keep is None else inputs.users[:, self.keep]

    def encode(self, inputs):
        return self.gain(inputs.received.abs().square().sum(-1, keepdim=True)).mT

    def score(self, encoded, step):
        if self.fault:
            return encoded[:, 0] if self.fault == "shape" else encoded * math.nan
        padding = (0, 0 if self.least is None else 1)
        return torch.nn.functional.pad(encoded, padding, value=self.least)


def picks(network, tmp_path, kind=Pointer):
    channel = torch.diag(torch.tensor([2, 0, 4, 1, 3], dtype=torch.complex64))[None]
    system = System(antennas=5, rf_chains=5, users=5, scheduled=5, snr_db=0)
    scheduler = kind(saved(network, tmp_path / "own.ckpt"), policy=Loudest)
    assert scheduler.backend_for(Drops(channel=channel), system) == "torch"
    return scheduler(Drops(channel=channel), system)[0].tolist()


@pytest.mark.parametrize(
    "arguments, expected",
    [
        ({}, [2, 4, 0, 3, -1]),
        ({"least": 5}, [2, 4, -1, -1, -1]),
        ({"least": 100}, [2, -1, -1, -1, -1]),
        ({"keep": [3, 1, 4]}, [4, 3, -1, -1, -1]),
    ],
)
def test_masking_stopping_and_the_shortlist(arguments, expected, tmp_path):
    assert picks(Loudest(**arguments), tmp_path) == expected


def test_search_polishes_a_users_network(tmp_path):
    assert set(picks(Loudest(least=100), tmp_path, PointerSearch)) == {0, 2, 3, 4, -1}


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"fault": "shape"}, r"Loudest.score must return \[drops, samples, users\]"),
        ({"fault": "nan"}, "Loudest.score returned NaN"),
        ({"keep": [1, 1]}, "Loudest.shortlist must return"),
        ({"fault": torch.relu}, "Loudest was built with fault="),
    ],
)
def test_a_faulty_network_is_named(arguments, message, tmp_path):
    with pytest.raises(InputError, match=message):
        picks(Loudest(**arguments), tmp_path)


def test_a_class_that_is_not_built_in_is_asked_for_and_never_imported(tmp_path):
    path = saved(Loudest(), tmp_path / "own.ckpt")
    with pytest.raises(InputError, match="policy=Loudest"):
        Pointer(path)
    with pytest.raises(InputError, match=r"holds the network Loudest, not mmlearn\.PointerNetwork"):
        Pointer(path, policy=PointerNetwork)
    entries = torch.load(path, weights_only=True)
    entries["architecture"]["name"] = "tests.policy.test_framework.Loudest"
    torch.save(entries, path)
    with pytest.raises(InputError, match="not built in"):
        Pointer(path)


def test_loading_leaves_the_global_generator_alone(tmp_path):
    path, before = saved(Loudest(), tmp_path / "own.ckpt"), torch.get_rng_state()
    Pointer(path, policy=Loudest)
    assert torch.equal(before, torch.get_rng_state())


def test_a_zeroed_tensor_and_nan_weights_are_refused(tmp_path):
    network = PointerNetwork()
    path = saved(network, tmp_path / "p.ckpt")
    weights = network.hidden.weight.detach().numpy().tobytes()
    path.write_bytes(path.read_bytes().replace(weights, bytes(len(weights))))
    assert zipfile.is_zipfile(path)
    with pytest.raises(InputError, match="damaged: the checksum"):
        Pointer(path)
    network.hidden.weight.data[0, 0] = math.nan
    with pytest.raises(InputError, match=r"NaN or infinity in its weights hidden\.weight"):
        Pointer(saved(network, path))


@pytest.mark.parametrize("backend", ["torch", "compiled"])
def test_a_version_2_checkpoint_still_makes_its_picks(backend):
    """Never regenerate this fixture."""
    channel = torch.stack([torch.from_numpy(case_channel(case)) for case in CASES]).cfloat()
    pointer = Pointer(FIXTURES / "checkpoint2" / "best.ckpt")
    pointer.backend = backend
    users = pointer(Drops(channel=channel), System(users=16, rf_chains=8, scheduled=6, bits=1))
    stored = (FIXTURES / "checkpoint2" / "picks.txt").read_text().split()
    assert users.flatten().tolist() == list(map(int, stored))


@pytest.mark.slow
@pytest.mark.parametrize("checkpoint", [None, FIXTURES / "format1" / "best.ckpt"])
def test_the_exported_program_picks_the_same_users(checkpoint, tmp_path):
    source = small_source(precision="single", users=120, bits=2, scheduled=2)
    sizes = ["--users=120", "--rf-chains=8", "--scheduled=2", "--bits=2", "--snr-db=6"]
    chosen = [f"--checkpoint={checkpoint}"] if checkpoint else []
    export.main([str(tmp_path / "pointer.pt2"), *sizes, *chosen])
    program = torch.export.load(tmp_path / "pointer.pt2").module()
    for count in (1, 30):
        drops = source.draw(range(count))
        expected = Pointer(checkpoint, revisions=0)(drops, source.system)
        assert torch.equal(program(torch.view_as_real(drops.channel)), expected)
