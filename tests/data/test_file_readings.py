"""Panels, paths, downlinks, small pools and fingerprints: a file means what its author meant."""

import hashlib
import itertools
import re

import numpy as np
import pytest
import yaml

from mmlearn import FileChannels, InputError
from mmlearn.readers.files.fingerprint import overlaps
from tests import literal
from tests.data.writers import advised_axes, on_all_beams, system_of
from tests.helpers import ROOT, gaussian

AXES = ["drop", "user", "antenna"]
H = gaussian(0, 3, 5, 8)
# [drop, user, polarisation, row, column], and the same on its beams.
PANEL = gaussian(1, 2, 3, 2, 3, 4)
PANEL_BEAMS = np.einsum(
    "duprc,rs,ct->dupst", PANEL, literal.dft_matrix(3).conj(), literal.dft_matrix(4).conj()
).reshape(2, 3, -1)
PANEL_AXES = ["polarisation", "row", "column"]


def preset(name):
    return yaml.safe_load((ROOT / "conf" / "channel" / f"{name}.yaml").read_text())["channel"]


@pytest.fixture
def opened(tmp_path):
    numbers = itertools.count()

    def open_array(values, axes=AXES, beside=None, name="x", **options):
        path = tmp_path / f"{next(numbers)}.npz"
        np.savez(path, **{name: values}, **beside or {})
        return FileChannels(path, axes, **{"normalize": "none"} | options)

    return open_array


def warnings_of(channels, **changes):
    return channels.warnings(system_of(channels, **changes))


@pytest.mark.parametrize("order", list(itertools.permutations(PANEL_AXES)))
@pytest.mark.parametrize("apart", range(4))
def test_a_panel_in_any_order_gives_its_two_dimensional_dft(order, apart, opened):
    values = PANEL.transpose(0, 1, *(2 + PANEL_AXES.index(axis) for axis in order))
    axes = ["drop", "user", *order]
    if apart < 3:
        values, axes = (
            values.reshape(*values.shape[: 2 + apart], -1),
            [*axes[: 2 + apart], "antenna"],
        )
    channels = opened(values, axes, element_order=order)
    sizes = {"rows": 3, "polarisations": 2} if apart < 3 else {}
    np.testing.assert_allclose(on_all_beams(channels, **sizes), PANEL_BEAMS, atol=1e-12)


def test_the_presets_know_their_projects_element_order(opened):
    sionna, deepmimo = np.empty((2, 3, 24), complex), np.empty((3, 12), complex)
    for polarisation, row, column in np.ndindex(2, 3, 4):
        sionna[..., 12 * polarisation + row + 3 * column] = PANEL[..., polarisation, row, column]
        deepmimo[:, column + 4 * row] = PANEL[0, :, 0, row, column]
    channels = opened(sionna.swapaxes(1, 2).reshape(2, 1, 24, 3, 1, 1, 1), **preset("sionna"))
    found = on_all_beams(channels, rows=3, polarisations=2)
    np.testing.assert_allclose(found, PANEL_BEAMS, atol=1e-12)
    channels = opened(deepmimo[:, None, :, None], **preset("deepmimo"))
    found = on_all_beams(channels, rows=3, users=3)
    np.testing.assert_allclose(found, PANEL_BEAMS[:1, :, :12], atol=1e-12)
    with pytest.raises(InputError, match="element_order must place each of polarisation, row"):
        on_all_beams(channels, rows=3, polarisations=2)


def test_the_notes_say_how_the_antennas_were_read(opened):
    channels = opened(H)
    assert re.search(r"as a line.*system.rows", channels.notes(system_of(channels))[-1])
    assert "planar array of 2 x 4" in channels.notes(system_of(channels, rows=2))[-1]
    beams = opened(H, ["drop", "user", "beam"])
    assert "line" not in " ".join(beams.notes(system_of(beams))[1:])
    with pytest.raises(InputError, match=r"system.rows is 2, but .* the file has 3"):
        on_all_beams(opened(PANEL, ["drop", "user", *PANEL_AXES]), rows=2)


def test_an_axis_with_a_meaning_can_still_be_cut(opened):
    channels = opened(
        PANEL,
        ["drop", "user", "polarisation", "path", "beam"],
        select={"polarisation": 1, "path": 2},
    )
    np.testing.assert_array_equal(on_all_beams(channels), PANEL[:, :, 1, 2])
    assert "polarisation (index 1 of 2), path (index 2 of 3)" in channels.notes()[0]


def test_path_gains_are_recognised_and_the_advice_sums_them(opened):
    gains = gaussian(2, 3, 1, 8, 5, 1, 4, 1)
    delays = {"tau": np.zeros((3, 1, 5, 4))}
    with pytest.raises(InputError, match="path gains") as error:
        opened(gains, beside=delays, name="a", **preset("sionna"))
    (warning,) = warnings_of(opened(gains, beside=delays, **preset("sionna")))
    (note,) = [n for n in opened(gains, **preset("sionna")).notes() if "holds paths" in n]
    expected = on_all_beams(opened(gains.sum(5).squeeze().swapaxes(1, 2)))
    for message in (error.value, warning, note):
        summed = opened(gains, beside=delays, **preset("sionna") | {"axes": advised_axes(message)})
        np.testing.assert_allclose(on_all_beams(summed), expected, atol=1e-12)
        assert not warnings_of(summed)


def test_a_downlink_is_recognised_and_the_advice_turns_it_round(opened):
    downlink = gaussian(3, 3, 5, 2, 1, 8, 1, 1)
    misread = opened(downlink, **preset("sionna"))
    (warning,) = warnings_of(misread)
    assert "downlink to 5 users from 8 antennas" in warning and warning in misread.origin_of_sizes()
    turned = opened(downlink, **preset("sionna") | {"axes": advised_axes(warning)})
    expected = on_all_beams(opened(downlink[:, :, 0].squeeze()))
    np.testing.assert_array_equal(on_all_beams(turned), expected)
    assert not warnings_of(turned)


def test_real_data_run_with_a_warning_that_leads_to_both_parts(opened):
    assert "are real" in warnings_of(opened(np.abs(H) + 0j))[0]
    half = opened(H.real, name="H_re", beside={"H_im": H.imag}, variable="H_re")
    assert "channel.variable=H_re+H_im" in warnings_of(half)[0]
    parts = np.stack([H[0].real, H[0].imag], -1)[:, None]
    (warning,) = warnings_of(opened(parts, **preset("deepmimo")))
    whole = opened(parts, **preset("deepmimo") | {"axes": advised_axes(warning)})
    np.testing.assert_array_equal(on_all_beams(whole, users=5), on_all_beams(opened(H[:1])))


def test_an_array_that_is_taken_over_one_called_h_gets_a_warning(opened):
    assert "also holds H [5, 8]" in warnings_of(opened(H, beside={"H": H[0]}))[0]
    assert not warnings_of(opened(H, beside={"H": H[0]}, variable="x"))


def test_an_snr_outside_any_use_gets_the_setting_that_mends_it(opened):
    weak = np.exp(1j * H.real) * np.array([0, 1e-7, 1e-6, 1e-6, 1e-5])[:, None]
    (warning,) = warnings_of(opened(weak))
    assert "is -114 dB" in warning and "system.snr_db=126" in warning
    assert not warnings_of(opened(weak), snr_db=126)
    assert not warnings_of(opened(weak, normalize="drop"))
    assert "normalize=none" in warnings_of(opened(weak, normalize="user"), snr_db=126)[0]


@pytest.mark.parametrize(
    "pool, users", [(14, 13), (20, 16), (150, 75), (205, 102), (223, 200), (400, 200)]
)
def test_a_pool_is_never_drawn_whole_unless_that_is_asked_for(pool, users, opened):
    channels = opened(gaussian(4, pool, 4), AXES[1:])
    assert channels.sizes()["users"] == users and not warnings_of(channels)
    assert not channels.repeats_one_drop(system_of(channels))
    assert channels.repeats_one_drop(system_of(channels, users=pool))
    assert "whole pool" in warnings_of(channels, users=pool)[0]


def test_a_pool_that_is_drawn_nearly_whole_gets_a_warning(opened):
    assert "hardly differ" in warnings_of(opened(gaussian(4, 205, 4), AXES[1:]), users=200)[0]


@pytest.mark.parametrize("scale", [1, 1e-200])
def test_a_fingerprint_covers_every_item(scale, opened):
    first, second = (gaussian(seed, 6, 4) * scale for seed in (0, 1))
    first[[0, -1]] = second[[0, -1]] = 0
    one, again, other = (opened(v, AXES[1:]).fingerprint() for v in (first, first, second))
    assert overlaps(one, again) and not overlaps(one, other) and not overlaps(one, None)


def test_a_fingerprint_ignores_precision_and_layout_and_knows_the_older_record(opened):
    ends = hashlib.sha256(H[[0, -1]].astype(np.complex64).tobytes()).hexdigest()
    older = {"digest": ends, "start": 0, "stop": 2}
    newer = opened(H, portion=[0, 0.67]).fingerprint()
    for record in (older, newer):
        assert overlaps(record, opened(H.T.astype(np.complex64), AXES[::-1]).fingerprint())
        assert not overlaps(record, opened(H, portion=[0.67, 1]).fingerprint())
        assert not overlaps(record, opened(2 * H).fingerprint())
