"""The layout and its losses, against closed forms, brute force and Sionna."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import mmlearn
from mmlearn import DropSource, InputError, Sites, System
from mmlearn.channels.sites import grid
from mmlearn.channels.sites.links import CrossLinks
from tests import literal

SYSTEM = System(antennas=16, rf_chains=8, users=6, scheduled=2, bandwidth_hz=1e8)


def layouts(count, system=SYSTEM, sites=None):
    source = DropSource(system, sites or Sites())
    return source.channels.layouts_of(system, source.drop_keys(range(count), "test"))


def test_the_figures_at_100_metres():
    sites, ground = Sites(), np.array([100.0, 100.0])
    assert sites.line_of_sight_chance(ground)[0] == pytest.approx(0.231, abs=5e-4)
    losses = sites.path_loss_db(ground, np.array([True, False]), 28e9)
    assert losses == pytest.approx([103.38, 123.88], abs=5e-3)
    assert sites.element_gain_db(np.array([0, 32.5, 180]), np.zeros(3)).tolist() == [8, 5, -22]


@pytest.mark.parametrize("carrier_hz", [2e9, 28e9])
def test_the_loss_and_the_chance_of_a_line_of_sight_are_sionnas(carrier_hz):
    models = pytest.importorskip("sionna.phy.channel.tr38901")
    array = models.PanelArray(1, 1, "single", "V", "omni", carrier_hz)
    theirs = models.UMiScenario(carrier_hz, "low", array, array, "uplink", precision="double")
    ground, sites = np.geomspace(10, 3000, 40), Sites()
    users = torch.tensor([[[distance, 0, 1.5] for distance in ground]])
    mast, indoors = torch.tensor([[[0, 0, 10.0]]]), torch.zeros(1, 40, dtype=torch.bool)
    for in_sight in (True, False):
        theirs.set_topology(users, mast, 0 * users, 0 * mast, 0 * users, indoors, in_sight)
        ours = sites.path_loss_db(ground, np.full(40, in_sight), carrier_hz)
        assert ours == pytest.approx(theirs.basic_pathloss.flatten().numpy(), abs=0.01)
    chances = theirs.los_probability.flatten().numpy()
    assert sites.line_of_sight_chance(ground) == pytest.approx(chances, abs=1e-6)


@pytest.mark.parametrize("sites", [7, 19])
def test_with_wrap_around_every_site_has_the_surroundings_of_the_middle_one(sites):
    positions = grid.site_positions(sites, 200)
    distances = np.sort(abs(grid.offsets_from_sites(positions, sites, 200)))
    assert distances == pytest.approx(np.tile(np.sort(abs(positions)), (sites, 1)), abs=1e-9)
    assert np.degrees(np.angle(positions[1:4])) == pytest.approx([0, 60, 120])


def test_users_are_uniform_over_the_hexagons():
    users = grid.uniform_positions(40_000, 7, 200, np.random.default_rng(0))
    to_sites = abs(users[:, None] - grid.site_positions(7, 200))
    assert np.bincount(to_sites.argmin(1)) / len(users) == pytest.approx([1 / 7] * 7, abs=0.006)
    for radius in (50, 100):
        expected = np.pi * radius**2 / (3**0.5 / 2 * 200**2)
        assert (to_sites.min(1) < radius).mean() == pytest.approx(expected, abs=0.006)


def test_a_user_belongs_to_the_cell_with_the_least_loss_and_keeps_away_from_the_masts():
    for layout in layouts(3):
        assert layout.snr_db.argmax(1).tolist() == np.repeat(range(21), 6).tolist()
        assert abs(layout.positions[:, None] - grid.site_positions(7, 200)).min() >= 10


def test_the_least_losses_are_those_of_an_independent_simulation():
    snr_db = [layout.snr_db.max(1) for layout in layouts(12, replace(SYSTEM, users=32))]
    # 23 dBm, over noise of -174 + 80 + 7 dBm.
    losses = np.percentile(110 - np.array(snr_db), [5, 50, 95])
    assert losses == pytest.approx([85.8, 100.9, 118.4], abs=0.7)


@pytest.mark.parametrize(("in_sight", "deviation", "distance"), [(True, 4, 10), (False, 7.82, 13)])
def test_the_shadowing_of_nearby_users_is_correlated_as_in_table_7_5_6(
    in_sight, deviation, distance
):
    """Each of many sites is a fresh draw. The last user has the other state of sight."""
    places = 80 + 30j + np.array([0, 3, 10j, -18 + 24j, 0])
    offsets, sight = np.tile(places[:, None], 6000), np.full((5, 6000), in_sight)
    sight[-1] = not in_sight
    shadowing = Sites().shadowing_db(offsets, sight, np.random.default_rng(0))
    assert shadowing[:4].std(1) == pytest.approx([deviation] * 4, rel=0.03)
    assert abs(shadowing.mean(1)).max() < 0.3
    assert (abs(shadowing[0]) > 2 * deviation).mean() == pytest.approx(0.0455, abs=0.01)
    expected = [*np.exp(-np.array([3, 10, 30]) / distance), 0]
    assert np.corrcoef(shadowing)[0, 1:] == pytest.approx(expected, abs=0.035)
    assert abs(np.corrcoef(shadowing[0, 1:], shadowing[0, :-1])[0, 1]) < 0.035


def test_a_subclass_s_shadowing_is_the_only_one_and_is_one_field_for_the_whole_layout():
    class Tilted(Sites):
        def shadowing_db(self, offsets_m, line_of_sight, rng):
            return rng.uniform(0.01, 0.05) * offsets_m.real

    (layout,) = layouts(1, sites=Tilted(sites=1))
    ground, sites = abs(layout.positions), Sites()
    angles = np.degrees([layout.azimuths[:, 0, 0], layout.elevation[:, 0]])
    loss = sites.path_loss_db(ground, layout.line_of_sight[:, 0], SYSTEM.carrier_hz)
    shadowing = 110 + sites.element_gain_db(*angles) - loss - layout.snr_db[:, 0]
    slopes = shadowing / layout.positions.real
    assert 0.01 < slopes[0] < 0.05 and slopes == pytest.approx(slopes[0])


def test_the_middle_cells_and_the_outer_ones_have_like_users_and_like_interferers():
    snr_db = np.stack([layout.snr_db for layout in layouts(40)]).reshape(40, 21, 6, 21)
    own = np.eye(21, dtype=bool)[None, :, None]
    served = np.where(own, snr_db, 0).sum((1, 2)) / 6
    heard = 10 * np.log10(np.where(own, 0, 10 ** (snr_db / 10)).sum((1, 2)))
    for values in (served, heard):
        assert values[:, :3].mean() == pytest.approx(values[:, 3:].mean(), abs=1)


@pytest.mark.parametrize("speed", [None, 100])
def test_every_link_has_the_power_and_the_direction_that_the_layout_gives_it(speed):
    source = DropSource(SYSTEM, Sites(sites=1, speed_kmh=speed), "follow", precision="double")
    (layout,), slots = layouts(1, sites=source.channels), range(0, 4000, 10)
    links = CrossLinks(source.channels, SYSTEM, source.drop_keys([0], "test"), source.dtype)
    everyone = torch.arange(18).expand(3, -1)
    channels = torch.stack([links.channels(everyone, slot) for slot in slots]).numpy()
    own = torch.stack([drops.channel for drops in source.draw_slots([0], "test", slots)])
    for cell in range(3):
        assert not channels[:, cell, 6 * cell : 6 * cell + 6].any()
        channels[:, cell, 6 * cell : 6 * cell + 6] = own[:, cell]
    on_beams = SYSTEM.snr * (abs(channels) ** 2).mean(0)
    assert 10 * np.log10(on_beams.mean(-1)) == pytest.approx(layout.snr_db.T, abs=1.5)
    for user, cell in zip(*layout.line_of_sight.nonzero(), strict=True):
        position, bearing = layout.positions[user], np.radians(30 + 120 * cell)
        angle = (position * np.exp(-1j * bearing)).imag / np.hypot(abs(position), 8.5)
        direct = abs(literal.dft_matrix(16).conj().T @ literal.steering(angle, 16)) ** 2
        assert on_beams[cell, user, direct.argmax()] > 0.3 * on_beams[cell, user].sum()
    assert layout.line_of_sight.any()


@pytest.mark.parametrize("speed", [None, 100])
def test_two_polarisations_share_the_power_of_every_link(speed):
    def received(count):
        system = replace(SYSTEM, antennas=8 * count, polarisations=count)
        source = DropSource(system, Sites(sites=1, speed_kmh=speed), "follow")
        links = CrossLinks(source.channels, system, source.drop_keys([0], "test"), source.dtype)
        slots, everyone = range(0, 2000, 10), torch.arange(18).expand(3, -1)
        own = [drops.channel for drops in source.draw_slots([0], "test", slots)]
        others = [links.channels(everyone, slot) for slot in slots]
        return torch.cat([torch.stack(own), torch.stack(others)], 2).abs().square().sum(-1).mean(0)

    ratio = received(2) / received(1)
    assert ratio.nanmean() == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("speed", [None, 100])
@pytest.mark.parametrize("kind", ["Geometric", "Clustered", "Rayleigh"])
def test_a_model_that_is_given_its_snr_has_it_at_each_antenna_of_two_polarisations(kind, speed):
    channels = getattr(mmlearn, f"{kind}Channels")(speed_kmh=speed, snr_spread_db=0)
    source = DropSource(replace(SYSTEM, polarisations=2, users=50), channels, "follow")
    assert source.draw(range(20)).channel.abs().square().mean() == pytest.approx(1, abs=0.06)


def test_with_round_antennas_a_user_belongs_to_the_cell_that_faces_it():
    class Round(Sites):
        def element_gain_db(self, azimuth_deg, elevation_deg):
            return 0

    (layout,) = layouts(1, sites=Round(sites=1))
    assert (np.degrees(np.angle(layout.positions)) + 30) % 360 // 120 == pytest.approx(
        np.repeat(range(3), 6)
    )


def test_a_subclass_changes_the_loss_and_one_that_fills_no_cell_is_refused():
    class Foggy(Sites):
        def path_loss_db(self, *arguments):
            return super().path_loss_db(*arguments) + extra

    extra = 10
    (clear,), (foggy,) = layouts(1), layouts(1, sites=Foggy())
    assert foggy.snr_db == pytest.approx(clear.snr_db - 10)
    extra = np.nan
    with pytest.raises(InputError, match="return NaN"):
        layouts(1, sites=Foggy())


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Sites(sites=3), "1, 7 or 19"),
        (lambda: Sites(distance_m=0.2), "channel.distance_m"),
        (lambda: Sites(exact_interferers="all"), "channel.exact_interferers"),
        (lambda: Sites(neighbours="no"), "true or false"),
        (lambda: Sites(snr_spread_db=20), "sets each user's SNR"),
        (lambda: DropSource(replace(SYSTEM, snr_db=10), Sites()), "sets each user's SNR"),
        (lambda: DropSource(replace(SYSTEM, subcarriers=4), Sites()), "one subcarrier"),
        (lambda: DropSource(SYSTEM, Sites(), "subarray"), "beams of the whole array"),
        (lambda: DropSource(System(users=10**5, antennas=1024), Sites(sites=19)), "GB of memory"),
    ],
)
def test_what_a_layout_cannot_take_is_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()
