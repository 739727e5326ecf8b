"""mmlearn-inspect shows a wrong reading, and prints a command that runs."""

import shlex

import numpy as np
import pytest

from mmlearn import FileChannels
from mmlearn.cli import inspect
from tests.data.writers import system_of
from tests.helpers import gaussian

AXES = ["drop", "user", "antenna"]


def two_paths(polarisations, rows, columns):
    """[drops, users, polarisation, row, column]"""
    down, across = np.random.default_rng(0).uniform(-1, 1, (2, 10, 9, 2, 1, 1, 1))
    phase = down * np.arange(rows)[:, None] + across * np.arange(columns)
    return (gaussian(1, 10, 9, 2, polarisations, 1, 1) * np.exp(1j * np.pi * phase)).sum(2)


def inspected(tmp_path, values, axes=AXES, order=None, **sizes):
    np.save(tmp_path / "h.npy", values.reshape(10, 9, -1))
    channels = FileChannels(tmp_path / "h.npy", axes, element_order=order)
    return channels.inspect(system_of(channels, **sizes))


@pytest.mark.parametrize("shape", [(1, 1, 32), (1, 4, 8), (2, 1, 16), (2, 4, 8)])
def test_the_true_panel_is_found_from_a_wrong_one_and_left_alone(shape, tmp_path):
    values, true = two_paths(*shape), {"polarisations": shape[0], "rows": shape[1]}
    assert inspected(tmp_path, values, **true).better is None
    better = inspected(tmp_path, values, rows=16 if shape[1] > 1 else 4).better
    assert better.overrides.startswith(f"system.rows={shape[1]} system.polarisations={shape[0]}")


def test_wrong_element_and_axis_orders_are_found(tmp_path):
    interleaved = np.moveaxis(two_paths(2, 1, 16), 2, -1)
    better = inspected(tmp_path, interleaved, polarisations=2).better
    assert "element_order=[column,polarisation]" in better.overrides
    better = inspected(tmp_path, two_paths(1, 1, 32), ["drop", "antenna", "user"]).better
    assert better.overrides == "'channel.axes=[drop,user,antenna]'"


def test_the_measures_on_noise_and_on_a_single_beam(tmp_path):
    noise = inspected(tmp_path, gaussian(0, 10, 9, 64))
    assert noise.better is None
    assert noise.reading.spread == pytest.approx(noise.reading.noise_spread, rel=0.02)
    beam = inspected(tmp_path, np.full((10, 9, 16), 0.1j))
    assert (beam.reading.spread, beam.reading.fit) == pytest.approx((1, 1))
    np.testing.assert_allclose(beam.power_db, -20)


def test_the_command_lists_reports_draws_and_prints_what_to_run(
    tmp_path, capsys, evaluate, refused
):
    path = tmp_path / "my $channels.npz"
    values = two_paths(1, 4, 8).reshape(10, 9, 32)
    np.savez(path, H_re=values.real, H_im=values.imag, fc=28e9)
    inspect.main([str(path)])
    assert "H_re+H_im  [10, 9, 32] complex" in capsys.readouterr().out
    plot = tmp_path / "look.png"
    inspect.main([str(path), "--axes", "drop,user,antenna", "system.rows=4", "--plot", str(plot)])
    printed = capsys.readouterr().out
    assert "10 drops of 9 users" in printed and "may be wrong" not in printed
    assert plot.read_bytes().startswith(b"\x89PNG")
    _, *overrides = shlex.split(printed.splitlines()[-1])
    results = evaluate(*overrides, "scheduler=random", "reference=random", small=False)
    assert any("planar array of 4 x 8" in note for note in results["notes"])
    assert "came from the file" in refused(evaluate, *overrides[:-1], folder="other", small=False)
    assert "there is no file" in refused(inspect.main, [str(tmp_path / "absent.mat")])
