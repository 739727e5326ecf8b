"""Data that is plausible but misread: jumps in phase, losses taken for gains, and units."""

import pickle

import numpy as np
import pytest
import torch

import mmlearn
from mmlearn import ArrayChannels, DropSource, FileChannels, InputError, PathListChannels, System
from mmlearn.csi.knowledge import channel_warnings
from mmlearn.readers.files import layout
from tests.helpers import gaussian

SYSTEM = System(antennas=8, rf_chains=8, users=4, scheduled=2)
AXES = ["drop", "time", "user", "antenna"]


def trace(doppler=0.002, paths=4, rays=1):
    """[3, 40, 4, 8]: each path fades as the sum of its rays."""
    rng, shape = np.random.default_rng(0), (3, 4, paths, rays)
    turns = doppler * np.cos(rng.uniform(0, 7, (*shape, 1))) * np.arange(40)
    gains = (gaussian(0, *shape)[..., None] * np.exp(2j * np.pi * turns)).sum(3)
    steering = np.exp(-1j * np.pi * rng.uniform(-1, 1, (*shape[:3], 1)) * np.arange(8))
    return np.einsum("dklt,dklm->dtkm", gains, steering)


def jumping(values, radians=7):
    return values * np.exp(1j * radians * np.random.default_rng(1).random((3, 40, 4, 1)))


@pytest.mark.parametrize("paths, rays", [(1, 1), (1, 2), (1, 32), (4, 1), (4, 32)])
def test_fading_of_any_speed_is_no_jump(paths, rays):
    for doppler in (0, 0.01, 0.1, 0.2, 0.4, 3):
        for noise in (0, 0.3):
            values = trace(doppler, paths, rays) + noise * gaussian(2, 3, 40, 4, 8)
            assert not ArrayChannels(values, AXES).warnings_about_phases()


def test_jumps_are_told_to_the_csis_that_they_harm():
    def warns(csi, beams="random", slots=40, radians=7):
        source = DropSource(SYSTEM, ArrayChannels(jumping(trace(), radians), AXES), beams)
        return "align_phases" in " ".join(channel_warnings(source, csi, slots))

    pilots, last = mmlearn.PilotCSI(), mmlearn.PilotCSI(tracker="last")
    assert warns(pilots) and warns(pilots, radians=1) and warns(last, "follow")
    assert not any(map(warns, [last, mmlearn.SoundedCSI(), mmlearn.NoisyCSI()]))
    assert not warns(pilots, slots=1)


@pytest.mark.parametrize("one_trace", [False, True])
def test_aligning_removes_the_jumps_and_nothing_else(one_trace, monkeypatch):
    monkeypatch.setattr(layout, "_CHUNK_ELEMENTS", 32 * 17)

    def drawn(values, **options):
        given = (values[0], AXES[1:]) if one_trace else (values, AXES)
        channels = ArrayChannels(*given, portion=(0.3, 1), **options).in_drops_of(12)
        source = DropSource(SYSTEM, pickle.loads(pickle.dumps(channels)), precision="double")
        slots = source.draw_slots([0, 1], "test", range(-1, 12))
        return torch.stack([drops.channel for drops in slots]), channels.warnings_about_phases()

    raw, warned = drawn(jumping(trace()))
    aligned, still_warned = drawn(jumping(trace()), align_phases=True)
    assert warned and not still_warned
    phase = aligned / raw
    torch.testing.assert_close(phase, phase[..., :1].sgn().expand_as(phase))
    assert (aligned[1:] * aligned[:-1].conj()).sum(-1).angle().abs().max() < 1e-9
    with pytest.raises(InputError, match="needs a trace"):
        ArrayChannels(trace()[0], ["drop", "user", "antenna"], align_phases=True)


DELAY = np.random.default_rng(0).uniform(1e-7, 1e-6, (40, 4))
LOSS = 85 + 3e7 * DELAY + np.random.default_rng(1).normal(0, 3, DELAY.shape)
PHASE = np.exp(1j * np.angle(gaussian(0, 40, 4)))


@pytest.mark.parametrize(
    "amplitude, in_paths, in_matrices",
    [
        (10 ** (-LOSS / 20), False, False),
        (10 ** ((120 - LOSS) / 20), False, False),
        (10 ** (LOSS / 20), True, True),
        (10 ** ((LOSS - 110) / 20), True, False),
        (LOSS, True, True),
        (-LOSS, True, True),
    ],
)
def test_a_loss_taken_for_a_gain(amplitude, in_paths, in_matrices, tmp_path):
    azimuth = np.random.default_rng(2).uniform(-1, 1, DELAY.shape)
    arrays = {"gain": amplitude * PHASE, "azimuth": azimuth, "elevation": 0 * azimuth}
    np.savez(tmp_path / "p.npz", delay=DELAY, **arrays)
    remedy = "10 ** (-loss / 20)"
    assert (remedy in " ".join(PathListChannels(tmp_path / "p.npz").warnings(SYSTEM))) == in_paths
    matrices = ArrayChannels(amplitude * PHASE, ["user", "antenna"])
    assert (remedy in " ".join(matrices.warnings(SYSTEM))) == in_matrices


def test_the_counts_of_an_adc_are_no_loss():
    assert not ArrayChannels((9000 * gaussian(0, 40, 8)).round(), AXES[2:]).warnings(SYSTEM)


HEADER = "user,gain_re,gain_im,azimuth,elevation,delay"


@pytest.fixture
def opened(tmp_path):
    def open_table(*above, delimiter=","):
        lines = [*above, "1,1e-5,2e-5,1.5,-0.5,0.004", "2,-2e-5,1e-5,-0.5,-1.5,0.002"]
        (tmp_path / "p.csv").write_text("\n".join(lines).replace(",", delimiter), "utf-8")
        return PathListChannels(tmp_path / "p.csv")._paths

    return open_table


@pytest.mark.parametrize(
    "above",
    [
        ("user,gain_re,gain_im,Azimuth (deg),elevation [rad],delay_ms",),
        ("user,gain_re,gain_im,azimuth_deg,elevation,delay/ms", "--,--,--,--,--,--"),
        (HEADER, "-,[V],[V],[°],rad,ms"),
        ("user,gain_re,gain_im,azimuth_deg,elevation,delay", ",,,degrees,,ms"),
    ],
)
def test_units_are_honoured(above, opened):
    paths = opened(*above)
    np.testing.assert_allclose(paths["gain"][:, 0], [1e-5 + 2e-5j, -2e-5 + 1e-5j])
    np.testing.assert_allclose(paths["azimuth"][:, 0], np.deg2rad([1.5, -0.5]))
    np.testing.assert_allclose(paths["elevation"][:, 0], [-0.5, -1.5])
    np.testing.assert_allclose(paths["delay"][:, 0], [4e-6, 2e-6])


@pytest.mark.parametrize(
    "above, delimiter, message",
    [
        ((HEADER, "id,-,-,gon,gon,s"), ",", "'gon' under azimuth"),
        ((HEADER, "-,dB,deg,rad,rad,s"), ",", "'dB' on line 2"),
        ((HEADER + "_ns", "-,-,-,rad,rad,ms"), ",", "'ms' under delay_ns"),
        ((HEADER, "deg,deg"), " ", "line 2 .* a unit for each column"),
        ((HEADER.replace("azimuth", "azimuth (deg)"),), " ", "no name for each column"),
    ],
)
def test_units_that_do_not_fit_their_columns_are_refused(above, delimiter, message, opened):
    with pytest.raises(InputError, match=message):
        opened(*above, delimiter=delimiter)


def test_a_matrix_keeps_its_header_above_a_row_of_units(tmp_path):
    def read(*above):
        rows = [f"{u},{a},{u + 0.5},{a - 0.25}" for u in range(3) for a in range(2)]
        (tmp_path / "h.csv").write_text("\n".join([*above, *rows]))
        return FileChannels(tmp_path / "h.csv", AXES[2:]).fingerprint()

    assert read("user,antenna,re,im", "-,-,V,V") == read("user,antenna,re,im")
    with pytest.raises(InputError, match="'dB' on line 2"):
        read("user,antenna,level,phase", "-,-,dB,deg")
