"""Arrays in memory, exact readings, and the guard on what a reading gives."""

import numpy as np
import pytest
import torch

from mmlearn import ArrayChannels, FileChannels, InputError
from tests.data.test_file_readings import preset, warnings_of
from tests.data.writers import advised_axes, on_all_beams
from tests.helpers import gaussian

AXES = ["drop", "user", "antenna"]
H = gaussian(0, 10, 6, 8)
POOL = H[0]


def values_of(channels):
    return channels._array.read(np.arange(channels._array.items)).squeeze()


def load(drops):
    return H[:drops]


@pytest.fixture
def table(tmp_path):
    def read(header, rows, axes=AXES[1:]):
        lines = [header, *(",".join(map(str, row)) for row in rows)]
        (tmp_path / "h.csv").write_text("\n".join(lines))
        return FileChannels(tmp_path / "h.csv", axes)

    return read


@pytest.mark.parametrize("kind", [np.array, lambda h: torch.tensor(h, requires_grad=True)])
def test_an_array_is_read_as_its_file_is(kind, tmp_path):
    np.save(tmp_path / "h.npy", H)
    file = FileChannels(tmp_path / "h.npy", AXES, portion=[0.2, 1])
    array = kind(H)
    channels = ArrayChannels(array, AXES, portion=[0.2, 1])
    with torch.no_grad():
        array[:] = 0
    np.testing.assert_array_equal(on_all_beams(channels), on_all_beams(file))
    assert channels.fingerprint() == file.fingerprint()


def test_a_function_supplies_the_array_on_the_command_line(evaluate):
    array = [f"channel.array._target_={__name__}.load", "+channel.array.drops=4"]
    run = ["system.scheduled=2", "scheduler=random", "reference=random"]
    results = evaluate(
        "channel=array", *array, "channel.axes=[drop,user,antenna]", *run, small=False
    )
    assert "from memory: 4 drops of 6 users on 8 antennas" in results["notes"][0]


def test_other_formats_and_path_lists_are_shown_their_way_in(tmp_path):
    (tmp_path / "h.parquet").write_bytes(b"PAR1" + bytes(range(64)) + b"PAR1")
    with pytest.raises(InputError, match="ArrayChannels") as error:
        FileChannels(tmp_path / "h.parquet", AXES)
    assert "cut off" not in str(error.value)
    paths = ArrayChannels({"gain": POOL, "azimuth": POOL.real}, AXES[1:])
    assert "channel=paths" in warnings_of(paths)[0]


def test_presets_know_each_rank():
    times = gaussian(1, 6, 1, 8, 8, 3)
    channels = ArrayChannels(times, **preset("deepmimo"))
    np.testing.assert_array_equal(values_of(channels), times[:, 0, :, 0, 0])
    assert "time (index 0 of 3)" in channels.notes()[0]
    cfr = gaussian(2, 6, 2, 1, 8, 1, 4)
    for saved in (cfr, np.stack([cfr.real, cfr.imag])):
        channels = ArrayChannels(saved, **preset("sionna_rt"))
        np.testing.assert_array_equal(values_of(channels), cfr[:, 0, 0, :, 0, 0])
    assert "channel.user_beam=best" in " ".join(channels.notes())


def test_the_best_beam_delivers_the_largest_singular_value():
    values = gaussian(3, 6, 3, 8, 2)
    channels = ArrayChannels(values, ["user", "ue_ant", "antenna", "subcarrier"], user_beam="best")
    found = np.linalg.norm(values_of(channels), axis=(1, 2))
    np.testing.assert_allclose(found, np.linalg.norm(values.reshape(6, 3, -1), 2, (1, 2)))
    with pytest.raises(InputError, match="ue_ant or tx_ant"):
        ArrayChannels(H, AXES, user_beam="best")


def test_the_carrier_gives_paths_the_phase_of_their_delays():
    gains, tau = gaussian(4, 6, 1, 8, 3), 1e-7 * np.abs(gaussian(5, 6, 1, 3))
    saved = {"a": np.stack([gains.real, gains.imag]), "tau": tau}
    axes = ["complex", "user", "antenna", "path"]
    assert "channel.carrier_hz" in warnings_of(ArrayChannels(saved, axes))[0]
    channels = ArrayChannels(saved, axes, carrier_hz=28e9)
    expected = (gains[:, 0] * np.exp(-2j * np.pi * 28e9 * tau)).sum(-1)
    np.testing.assert_allclose(values_of(channels), expected)
    assert not warnings_of(channels)


def test_snapshots_are_not_mistaken_for_paths():
    saved = {"H": POOL[..., None].repeat(4, -1), "delay": np.ones((6, 5, 4))}
    channels = ArrayChannels(saved, ["user", "antenna", "time"], select={"time": 0})
    assert not warnings_of(channels) and "path" not in " ".join(channels.notes())


def test_numbered_members_stack_in_natural_order():
    saved = {f"run_{n}": {"H": H[n - 2]} for n in sorted(range(2, 12), key=str)}
    np.testing.assert_array_equal(values_of(ArrayChannels(saved, AXES)), H)
    np.testing.assert_array_equal(values_of(ArrayChannels(saved, AXES[1:], "run_3.H")), H[1])


def test_columns_of_another_name_or_kind_are_no_antennas(table):
    rows = [[101 + 2 * n, *user, 0.5 * n] for n, user in enumerate(POOL)]
    channels = table(f"id,{','.join(f'h{n}' for n in range(8))},x_m", rows)
    np.testing.assert_array_equal(values_of(channels), POOL)
    assert "without id, x_m" in channels.notes()[0]
    with pytest.raises(InputError, match="column 1, column 10 holds real"):
        table("", rows)
    with pytest.raises(InputError, match="spreadsheet's minus"):
        table("h_re,h_im", [[0.2, "(0.19)"], [0.3, 0.1]])


def test_a_table_with_a_row_for_each_number(table):
    rows = [[u + 1, a, h.real, h.imag] for (u, a), h in np.ndenumerate(POOL)][::-1]
    np.testing.assert_array_equal(values_of(table("user,antenna,re,im", rows)), POOL)
    with pytest.raises(InputError, match="one row for each combination"):
        table("user,antenna,re,im", rows[1:])
    np.testing.assert_array_equal(values_of(table("antenna,user,re,im", rows)), POOL.T)
    with pytest.raises(InputError, match="has antenna where the file has user"):
        table("element,user,re,im", rows)


@pytest.mark.parametrize(
    "values, sign",
    [(H[..., :1] + 0.01 * H, "same way"), (H * [99, *[1] * 7], "1 of the 8 antennas")],
)
def test_users_that_no_array_would_see_get_a_warning(values, sign):
    (warning,) = warnings_of(ArrayChannels(values, AXES))
    assert sign in warning and not warnings_of(ArrayChannels(H, AXES))


def test_empty_subcarriers_are_named_and_can_be_left_out():
    values, axes = gaussian(6, 3, 6, 8, 4) * [0, 1, 0, 1], [*AXES, "subcarrier"]
    assert "skip_subcarriers=[0,2]" in warnings_of(ArrayChannels(values, axes))[0]
    channels = ArrayChannels(values, axes, skip_subcarriers=[0, 2])
    expected = on_all_beams(ArrayChannels(values[..., 1::2], axes))
    np.testing.assert_array_equal(on_all_beams(channels), expected)
    assert not warnings_of(channels)


def test_a_trace_that_is_read_as_drops_gets_a_warning():
    trace = gaussian(7, 40, 6, 8).cumsum(0)
    (warning,) = warnings_of(ArrayChannels(trace, AXES))
    assert "not independent" in warning
    assert not warnings_of(ArrayChannels(trace, advised_axes(warning)))


def test_numbered_columns_are_read_in_the_order_of_their_numbers(tmp_path):
    (tmp_path / "h.csv").write_text("h1,h10,h2\n1+1j,3+1j,2+1j\n4+1j,6+1j,5+1j\n")
    channels = FileChannels(tmp_path / "h.csv", ["user", "antenna"])
    assert values_of(channels).real.tolist() == [[1, 2, 3], [4, 5, 6]]
    assert "order of their numbers" in channels.notes()[0]
