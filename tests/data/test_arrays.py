"""Panels, the second stage, and the kinds of generated channel."""

import pickle

import numpy as np
import pytest
import torch
from scipy import linalg, stats

from mmlearn import (
    AngleCSI,
    ClusteredChannels,
    Drops,
    DropSource,
    FileChannels,
    GeometricChannels,
    InputError,
    NoisyCSI,
    RayleighChannels,
    ReportedCSI,
    Scenario,
    System,
    theory,
)
from mmlearn.cell.scoring import scheduled_channel
from mmlearn.channels.base import DropKey, Stream
from mmlearn.channels.generated import BeamwiseChannels
from mmlearn.core import errors
from mmlearn.csi.base import chain_responses
from mmlearn.phy import to_antennas, to_beamspace
from mmlearn.scheduling.scheduler import Decision
from tests import literal
from tests.helpers import gaussian, small_source

PANEL = {"antennas": 24, "rows": 3, "polarisations": 2}
SECOND_STAGE = linalg.dft(8, "sqrtn")
KINDS = [GeometricChannels(), ClusteredChannels(), RayleighChannels(snr_spread_db=10)]
kinds = pytest.mark.parametrize("channels", KINDS)
arrays = pytest.mark.parametrize("array", [{}, PANEL, {"polarisations": 2}, {"rows": 16}])


def steering_vectors(directions, system):
    """[elements of one polarisation, paths] of one user."""
    vectors = [
        np.kron(literal.steering(vertical, system.rows), literal.steering(across, system.columns))
        for across, vertical in directions.numpy()
        if not np.isnan(across)
    ]
    return np.stack(vectors, 1)


@pytest.mark.parametrize("panel", [(1, 4, 4), (2, 3, 5), (2, 1, 6), (1, 5, 1)])
def test_a_panels_beams_are_a_dft_in_two_dimensions(panel):
    channel = gaussian(0, 3, np.prod(panel))
    beamspace = to_beamspace(torch.from_numpy(channel), panel[1], panel[0])
    np.testing.assert_allclose(beamspace, channel @ literal.panel_dft_matrix(*panel).conj())
    np.testing.assert_allclose(to_antennas(beamspace, panel[1], panel[0]), channel)


@arrays
@pytest.mark.parametrize("channels", KINDS[:2])
def test_channels_and_chain_responses_follow_the_directions(channels, array):
    source = small_source(channels, combiner="two_stage", **array)
    system, drops = source.system, source.draw([4, 1])
    dft = literal.panel_dft_matrix(*system.panel)
    combiner = SECOND_STAGE @ dft[:, drops.chosen_beams[1]].conj().T
    responses, owner = chain_responses(AngleCSI().observe(drops), system)
    for user, h in enumerate(drops.beamspace[1].numpy() @ dft.T):
        vectors = steering_vectors(drops.directions[1, user], system)
        amplitudes = (len(vectors) * drops.path_shares[1, user, : vectors.shape[1]]).sqrt().numpy()
        paths = np.kron(np.eye(system.polarisations), vectors * amplitudes)
        np.testing.assert_allclose(paths @ linalg.lstsq(paths, h)[0], h, atol=1e-8)
        np.testing.assert_allclose(drops.channel[1, user], combiner @ h, atol=1e-9)
        found = responses[owner == system.users + user].unflatten(0, (-1, system.polarisations))
        expected = (combiner @ paths).T
        np.testing.assert_allclose(found.transpose(0, 1).flatten(0, 1), expected, atol=1e-9)


@kinds
def test_slots_keep_the_long_term_power_on_both_polarisations(channels):
    source = small_source(channels, rf_chains=24, **PANEL)
    slots = list(source.draw_slots([0], "test", range(300)))
    power = torch.cat([slot.channel for slot in slots]).abs().square().view(300, -1, 2, 12)
    np.testing.assert_allclose(power.mean((0, 3)) / slots[0].mean_power.T, 1, atol=0.25)


@kinds
@pytest.mark.parametrize(
    "beams", ["random", "contiguous", "strongest", "subarray", "subarray_strongest"]
)
def test_a_drop_is_the_same_in_any_batch_and_run_of_slots(channels, beams):
    source = small_source(channels, beams, precision="single", subcarriers=2, **PANEL)
    *_, whole = source.draw_slots(range(7), "test", range(3))
    alone = source.draw([5], slot=2)
    assert torch.equal(alone.channel, whole.channel[10:12]) and alone.slot == whole.slot == 2
    assert torch.equal(alone.seeds, whole.seeds[10:12])


@pytest.mark.parametrize("seed", [0, 7, 2**32, 2**70])
def test_a_key_gives_the_numbers_of_numpys_spawned_sequences(seed):
    def spawned(stream):
        return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(1, 9, stream, 3)))

    key = DropKey(seed, "tuning", 9)
    assert key.generator(Stream.FADING, 3).random() == spawned(1).random()
    assert (key.row_seeds(3, 50) == spawned(4).integers(2**63, size=50)).all()


def test_the_whole_beamspace_is_made_once_and_only_when_read(monkeypatch):
    calls, draw = [], BeamwiseChannels.draw
    monkeypatch.setattr(BeamwiseChannels, "draw", lambda *given: calls.append(1) or draw(*given))
    drops = small_source().draw(range(4))
    part = drops[1:3].to("cpu").replace(paths=None)
    assert "beamspace" in part and not calls
    assert torch.equal(part.beamspace[0][:, part.beams[0]], part.channel[0])
    assert torch.equal(pickle.loads(pickle.dumps(drops)).beamspace[1:3], part.beamspace)
    assert len(calls) == 1


@pytest.mark.parametrize("speed_kmh", [None, 3])
@pytest.mark.parametrize("base", [GeometricChannels, RayleighChannels])
def test_a_subclass_that_changes_draw_is_obeyed(base, speed_kmh):
    class Doubled(base):
        def draw(self, *given):
            drops = super().draw(*given)
            return drops.replace(beamspace=2 * drops.beamspace)

    doubled, plain = (small_source(kind(speed_kmh=speed_kmh)).draw([0]) for kind in (Doubled, base))
    torch.testing.assert_close(doubled.channel, 2 * plain.channel)


def test_a_lines_fields_are_absent_where_they_would_mislead():
    panel, staged = small_source(**PANEL).draw([0]), small_source(combiner="two_stage").draw([0])
    assert "angles" not in panel and "beams" not in panel and "beams" not in staged
    assert torch.equal(staged.chosen_beams, small_source().draw([0]).beams)
    by_hand = Drops(angles=torch.tensor([[[0.5, -0.2, np.nan]]])).only(
        ["directions", "path_shares"]
    )
    assert by_hand.directions[0, 0, 0].tolist() == [0.5, 0]
    assert by_hand.path_shares.tolist() == [[[0.5, 0.5, 0]]]


def test_an_aligned_path_reaches_one_beam_of_each_polarisation():
    drops = small_source(GeometricChannels(mean_paths=0, aligned=True), **PANEL).draw(range(9))
    assert ((drops.beamspace.unflatten(-1, (2, -1)) != 0).sum(-1) == 1).all()


def test_a_panels_sector_is_of_neighbouring_azimuths():
    beams = small_source(beams="contiguous", **PANEL).draw(range(30)).chosen_beams
    steps = (beams % 4).diff() % 4
    assert (steps <= 1).all() and (steps.sum(1) <= 2).all()
    assert all(len(set(row)) == 8 for row in beams.tolist())


def test_a_panels_subarrays_are_rectangles_of_one_polarisation():
    sizes = {"antennas": 48, "rows": 4, "polarisations": 2, "rf_chains": 12}
    beamspace = small_source(**sizes).draw([0]).beamspace[0].numpy()
    antennas = (beamspace @ literal.panel_dft_matrix(2, 4, 6).T).reshape(-1, 2, 4, 6)
    channel = small_source(beams="subarray_strongest", **sizes).draw([0]).channel[0]
    for chain, (polarisation, row, column) in enumerate(np.ndindex(2, 2, 3)):
        tile = antennas[:, polarisation, 2 * row : 2 * row + 2, 2 * column : 2 * column + 2]
        options = tile.reshape(-1, 4) @ literal.panel_dft_matrix(1, 2, 2).conj()
        best = (np.abs(options) ** 2).sum(0).argmax()
        np.testing.assert_allclose(channel[:, chain], options[:, best], atol=1e-9)


def test_crowds_share_a_steady_line_of_sight():
    channels = ClusteredChannels(clusters=1, cluster_spread_deg=1, k_factor_db=40)
    drops = small_source(channels, users=100).draw(range(20))
    spread = drops.angles[..., 0].asin().rad2deg().std(1)
    assert spread.mean() == pytest.approx(1, rel=0.05) and drops.angles[:, 0, 0].std() > 0.2
    np.testing.assert_allclose(drops.beamspace.abs().square().mean(-1), drops.mean_power, rtol=0.08)
    np.testing.assert_allclose(drops.path_shares.sum(-1), 1)
    assert 0.1 <= drops.mean_power.min() < 0.2 and 5 < drops.mean_power.max() <= 10


@pytest.mark.parametrize("subcarriers, shares", [(8, [1, 1, 1, 1, 1, 0, 0, 0]), (2, [3, 2])])
def test_rayleigh_elements_are_independent_with_equal_taps(subcarriers, shares):
    channel = small_source(RayleighChannels(), subcarriers=subcarriers).draw(range(100)).channel
    first = channel[::subcarriers].flatten(0, 1).numpy()
    assert stats.kstest(np.abs(first).ravel() ** 2, "expon").pvalue > 0.001
    np.testing.assert_allclose(first.conj().T @ first / len(first), np.eye(8), atol=0.1)
    taps = np.abs(np.fft.ifft(channel.unflatten(0, (100, -1)).numpy(), axis=1)) ** 2
    np.testing.assert_allclose(taps.mean((0, 2, 3)), np.array(shares) / 5, atol=0.02)


@pytest.mark.parametrize("csi", [ReportedCSI(), NoisyCSI(), NoisyCSI(denoise=True)])
@pytest.mark.parametrize("aligned", [False, True])
def test_a_second_stage_changes_nothing_that_is_known_of_the_beams(aligned, csi):
    channels = GeometricChannels(aligned=aligned)
    one, two = (
        csi.observe(small_source(channels, combiner=combiner).draw(range(3))[1:]).channel
        for combiner in ("one_stage", "two_stage")
    )
    np.testing.assert_allclose(two, one.numpy() @ SECOND_STAGE, atol=1e-9)


def test_a_second_stage_follows_a_schedulers_own_beams_and_a_files(tmp_path):
    source = small_source(combiner="two_stage")
    drops = source.draw([0])
    decision = Decision(torch.tensor([[0, 1, 2, 3]]), drops.chosen_beams)
    chosen = scheduled_channel(drops, decision, source.system)
    torch.testing.assert_close(chosen[0], drops.channel[:, :4])
    np.save(tmp_path / "beams.npy", stored := gaussian(0, 2, 14, 8))
    file = FileChannels(tmp_path / "beams.npy", ["drop", "user", "beam"], normalize="none")
    channel = small_source(file, antennas=8, combiner="two_stage").draw(range(2)).channel
    np.testing.assert_allclose(channel, stored @ SECOND_STAGE)


@pytest.mark.parametrize(
    "attempt, named",
    [
        (lambda: System(rows=3), "system.rows"),
        (lambda: System(polarisations=4), "system.polarisations"),
        (lambda: System(quantiser="even"), "system.quantiser"),
        (lambda: System(combiner="both"), "combiner"),
        (lambda: ClusteredChannels(clusters=0), "channel.clusters"),
        (lambda: small_source(beams="subarray", rf_chains=3, scheduled=2, **PANEL), "even"),
        (lambda: Scenario(small_source(RayleighChannels()), AngleCSI()), "rayleigh"),
        (lambda: DropSource(device="mps"), "device=mps"),
        (lambda: theory.leakage_rate(System(rows=2)), "system.rows"),
        (lambda: theory.aligned_rate(System(polarisations=2)), "system.polarisations"),
        (lambda: theory.aligned_rate(System(combiner="two_stage")), "two_stage"),
        (lambda: theory.sum_rate_bound(System(combiner="two_stage"), [1], [1]), "two_stage"),
    ],
)
def test_what_cannot_work_is_refused_by_name(attempt, named):
    with pytest.raises(InputError, match=named):
        attempt()


def test_a_drop_too_large_for_the_memory_is_refused(monkeypatch):
    monkeypatch.setattr(errors, "memory_limit", lambda: 6e9)
    with pytest.raises(InputError, match=r"system\.users=1000000"):
        DropSource(System(users=1_000_000))
