"""A file's time axis, and the intervals on drops that are cut from one trace."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

from baselines import Greedy, Random
from mmlearn import DropSource, FileChannels, InputError, Scenario, System, compare
from mmlearn.cell.fairness import ProportionalFair
from mmlearn.channels.base import DropKey
from mmlearn.cli.inspect import main as inspect
from mmlearn.evaluation.statistics import mean_interval
from mmlearn.readers.files import layout
from mmlearn.readers.files.fingerprint import overlaps
from tests import literal
from tests.data.writers import save_hdf5, save_npy, save_v73
from tests.helpers import gaussian

AXES = ["drop", "time", "subcarrier", "user", "antenna"]
LONG = AXES[1:]
H = gaussian(0, 3, 23, 2, 5, 4) * np.logspace(-2, 0, 5)[:, None]
H[:, :, :, 1] = 0


@pytest.fixture
def opened(tmp_path):
    def open_array(values, axes, name="h.npy", **options):
        np.save(tmp_path / name, values)
        return FileChannels(tmp_path / name, axes, **options)

    return open_array


def source_of(channels):
    system = System(**channels.sizes(), rf_chains=4, scheduled=2)
    return DropSource(system, channels, precision="double")


def drawn(channels, numbers, slot):
    """[drops, subcarriers, users, antennas], back at the antennas."""
    beams = source_of(channels).draw(numbers, slot=slot).channel.numpy()
    return (beams @ literal.dft_matrix(4).T).reshape(len(numbers), -1, 5, 4)


@pytest.mark.parametrize("chunk", [100, 2**21])
@pytest.mark.parametrize(
    "normalize, over", [("user", (1, 2, 4)), ("drop", (1, 2, 3, 4)), ("none", None)]
)
def test_slots_are_snapshots_scaled_once_for_the_trace(normalize, over, chunk, opened, monkeypatch):
    monkeypatch.setattr(layout, "_CHUNK_ELEMENTS", chunk)
    expected = H / np.sqrt(np.mean(abs(H) ** 2, over, keepdims=True) + 1e-300) if over else H
    power = np.mean(abs(expected) ** 2, (1, 2, 4))
    stored = H * (1e-200 if over else 1)
    each = opened(stored, AXES, normalize=normalize).in_drops_of(23)
    one = opened(stored[2], LONG, "one.npy", normalize=normalize, portion=[0.1, 1]).in_drops_of(5)
    for slot in (0, 22, 3, 4):
        np.testing.assert_allclose(drawn(each, [2, 0], slot), expected[[2, 0], slot], atol=1e-12)
    for slot in range(5):
        snapshots = [2 + 15 + slot, 2 + slot]
        np.testing.assert_allclose(drawn(one, [3, 0], slot), expected[2, snapshots], atol=1e-12)
    np.testing.assert_allclose(source_of(each).draw([2, 0]).mean_power, power[[2, 2, 0, 0]])
    np.testing.assert_allclose(source_of(one).draw([1]).mean_power, power[[2, 2]])


@pytest.mark.parametrize("save", [save_hdf5, save_v73])
def test_time_may_be_the_last_axis(save, tmp_path):
    save(tmp_path / "h.mat", {"H": np.moveaxis(H, 1, -1)})
    channels = FileChannels(tmp_path / "h.mat", ["drop", *AXES[2:], "time"], normalize="none")
    np.testing.assert_allclose(drawn(channels.in_drops_of(9), [2, 0], 7), H[[2, 0], 7], atol=1e-12)


def test_before_slot_0_a_drop_is_its_own_first_snapshot(opened):
    source = source_of(opened(H[0], LONG).in_drops_of(5))
    first, earlier = (
        source.channels.draw(source.system, [DropKey(0, "test", 2)], slot, source.dtype)
        for slot in (0, -3)
    )
    np.testing.assert_array_equal(earlier.beamspace, first.beamspace)


def test_one_trace_is_cut_again_and_split_by_snapshot(opened):
    whole = opened(H[0], LONG, normalize="none")
    cut = whole.in_drops_of(5)
    assert cut.in_drops_of(5) is cut and cut.drops_follow_in_time and cut.has_slots
    assert [c.drop_count for c in (whole, cut, cut.in_drops_of(2))] == [23, 4, 11]
    assert "that makes 4, with 3 left over" in " ".join(cut.notes())
    assert cut.fingerprint() == opened(H[0], ["drop", *LONG[1:]], "drops.npy").fingerprint()
    training, validation = cut.hold_out(0.1)
    assert (training.drop_count, validation.drop_count) == (3, 1)
    assert not overlaps(training.in_drops_of(1).fingerprint(), validation.fingerprint())
    np.testing.assert_allclose(drawn(validation, [0], 0)[0], H[0, 18], atol=1e-12)
    with pytest.raises(InputError, match="slot 18 is past the end"):
        drawn(training, [0], 18)


def test_a_fingerprint_covers_every_snapshot_and_knows_the_drops_with_time_cut(opened):
    changed = H.copy()
    changed[1, 20] *= 2
    trace, cut = opened(H, AXES), opened(H, AXES, "cut.npy", select={"time": 0})
    assert trace.fingerprint() != opened(changed, AXES, "changed.npy").fingerprint()
    assert overlaps(trace.fingerprint(), cut.fingerprint())
    assert not cut.has_slots and cut.in_drops_of(9) is cut and not trace.drops_follow_in_time
    assert "mean_power" not in source_of(cut).draw([0])


def test_bad_traces_are_refused_by_name(opened):
    for values, axes in ((H, AXES), (H[0], LONG)):
        with pytest.raises(InputError, match=r"only 23 snapshots .* plays 24 slots\.$"):
            Scenario(
                source_of(opened(values, axes)),
                fairness=ProportionalFair(slots=24),
                settling_slots=0,
            )
    broken = H.copy()
    broken[2, 20, 0, 3] = np.nan
    with pytest.raises(InputError, match="NaN or infinity at drop 2, user 3"):
        opened(broken, AXES)
    with pytest.raises(InputError, match="NaN or infinity at time 20, user 3"):
        opened(broken[2], LONG)


def test_slots_are_read_in_blocks_of_bounded_size(opened, monkeypatch):
    channels = opened(gaussian(1, 400, 5, 4), ["time", "user", "antenna"]).in_drops_of(200)
    sizes, stored = [], channels._array.stored

    def fetch(index):
        sizes.append((values := stored.fetch(index)).size)
        return values

    monkeypatch.setattr(layout, "_CHUNK_ELEMENTS", 1000)
    channels._array.stored = replace(stored, fetch=fetch)
    list(source_of(channels).draw_slots([0, 1], "test", range(200)))
    assert sizes == [2000] * 4


def test_fairness_runs_on_a_trace_and_a_slow_one_gets_no_interval(opened):
    drifting = np.linspace(0.9, 1, 60)[:, None, None] * gaussian(1, 5, 4)
    for values, has_interval in ((gaussian(2, 60, 5, 4), True), (drifting, False)):
        source = source_of(opened(values, ["time", "user", "antenna"]))
        scenario = Scenario(source, fairness=ProportionalFair(slots=3), settling_slots=0)
        rows = compare({"greedy": Greedy(), "random": Random()}, scenario).rows
        assert [row["drops"] for row in rows] == [20, 20]
        assert [row["ci95"] is not None for row in rows] == [has_interval] * 2


def test_the_inspector_cuts_a_trace_as_evaluate_would(tmp_path, capsys):
    save_npy(tmp_path / "h.npy", H[0])
    keys = [
        "fairness=proportional",
        "fairness.slots=5",
        "settling_slots=0",
        f"output_dir={tmp_path}",
    ]
    inspect([str(tmp_path / "h.npy"), "--axes", ",".join(LONG), *keys])
    assert "that makes 4, with 3 left over" in capsys.readouterr().out


def autoregressive(correlation, drops):
    """[400 series, drops] of mean 0, past their start."""
    noise = np.random.default_rng(0).normal(size=(400, 500 + drops))
    return lfilter([1], [1, -correlation], noise)[:, 500:]


def jakes(doppler, drops):
    """Pieces of one long trace: the power of a Rayleigh gain, less its mean."""
    count, rng = 400 * drops, np.random.default_rng(0)
    # A scatterer at a uniform angle shifts the frequency by doppler x its cosine.
    shifts = np.round(doppler * count * np.cos(rng.uniform(0, np.pi, 50_000))).astype(int)
    spectrum = np.sqrt(np.bincount(shifts % count, minlength=count)) * gaussian(1, count)
    power = abs(np.fft.fft(spectrum)) ** 2
    return (power - power.mean()).reshape(400, drops)


def coverage(series, in_time):
    """The shares of the series whose interval holds their true mean of 0, and misses it."""
    found = [mean_interval(values, in_time=in_time) for values in series]
    holds = [abs(mean) <= width for mean, width in found if width is not None]
    return sum(holds) / len(series), (len(holds) - sum(holds)) / len(series)


@pytest.mark.parametrize(
    "make, speed, drops",
    [(autoregressive, 0.5, 40), (autoregressive, 0.9, 500), (jakes, 0.02, 500)],
)
def test_intervals_in_time_hold_the_mean_where_plain_ones_do_not(make, speed, drops):
    series = make(speed, drops)
    holds, misses = coverage(series, True)
    assert holds > 0.8 and misses < 0.08 and coverage(series, False)[1] > 0.2


def test_intervals_in_time_are_not_needlessly_wide_and_too_short_a_trace_gets_none():
    independent = autoregressive(0, 200)
    widths = [mean_interval(values, in_time=True)[1] or np.inf for values in independent]
    assert 1 < np.median(widths) / (1.96 / 200**0.5) < 1.5
    assert coverage(independent[:, :9], True) == (0, 0)
    assert sum(coverage(jakes(0.002, 100), True)) < 0.02
    assert mean_interval(np.zeros(30), in_time=True) == (0, 0)
