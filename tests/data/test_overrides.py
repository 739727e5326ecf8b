"""What a subclass of a channel model, a CSI or the source writes takes effect, or is refused."""

from dataclasses import dataclass

import numpy as np
import pytest
import torch

import mmlearn
from baselines import Random
from mmlearn import Cell, DropSource, InputError, Scenario, System
from mmlearn.policy.inputs import reading_of
from tests.helpers import gaussian

SYSTEM = System(antennas=8, rf_chains=4, users=4, scheduled=2)
TRACE = gaussian(0, 4, 3, 4, 8)
AXES = ["drop", "time", "user", "antenna"]
GENERATED = (mmlearn.GeometricChannels, mmlearn.ClusteredChannels, mmlearn.RayleighChannels)
MOVING = DropSource(SYSTEM, mmlearn.GeometricChannels(speed_kmh=10))


class Plain(mmlearn.Channels):
    def generate(self, system, lasting, fading, slot):
        return TRACE[0, slot]


class Reached(Exception):
    pass


def reach(*arguments):
    raise Reached


def with_override(kind, name, method=reach):
    is_property = isinstance(getattr(kind, name), property)
    return type("Mine", (kind,), {name: property(method) if is_property else method})


def play(source, csi=None):
    scenario = Scenario(source, csi or mmlearn.PerfectCSI(), slots=2)
    return mmlearn.compare({"random": Random()}, scenario, drops=2)


@pytest.fixture(scope="module")
def arguments(tmp_path_factory):
    """What each kind of channels is built with."""
    folder = tmp_path_factory.mktemp("channels")
    np.save(folder / "h.npy", TRACE)
    angles = np.random.default_rng(0).uniform(-1, 1, (2, 30, 2))
    np.savez(folder / "p.npz", gain=gaussian(1, 30, 2), azimuth=angles[0], elevation=angles[1])
    return {
        mmlearn.FileChannels: (folder / "h.npy", AXES),
        mmlearn.ArrayChannels: (TRACE, AXES),
        mmlearn.PathListChannels: (folder / "p.npz",),
    }


KINDS = (Plain, *GENERATED, mmlearn.FileChannels, mmlearn.ArrayChannels, mmlearn.PathListChannels)
OF_CHANNELS = ("generate", "draw", "draw_on_beams", "geometry", "known", "mean_powers", "check")
OF_CHANNELS += ("drop_count", "combined", "has_slots", "fades_afresh", "drops_follow_in_time")
OF_CHANNELS += ("in_drops_of", "notes", "warnings", "repeats_one_drop", "paths_per_user")


@pytest.mark.parametrize("kind", KINDS)
def test_each_method_of_channels_is_called_or_refused(kind, arguments):
    for name in (name for name in OF_CHANNELS if hasattr(kind, name)):
        unused = name == "generate" and kind is not Plain
        unused |= name == "mean_powers" and kind is mmlearn.ClusteredChannels
        refusal = pytest.raises(InputError, match=f"never calls Mine.{name}")
        with refusal if unused else pytest.raises(Reached):
            play(DropSource(SYSTEM, with_override(kind, name)(*arguments.get(kind, ()))))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("beams", ["random", "strongest", "subarray", "follow"])
def test_what_draw_returns_is_the_channel(kind, beams, arguments):
    def doubled(self, *given):
        drops = kind.draw(self, *given)
        return drops.replace(beamspace=2 * drops.beamspace)

    ours, mine = (
        DropSource(SYSTEM, k(*arguments.get(kind, ())), beams).draw([0, 1], slot=1).channel
        for k in (kind, with_override(kind, "draw", doubled))
    )
    torch.testing.assert_close(mine, 2 * ours)


OF_CSI = ("observe", "check", "pilot_share", "describe")
OF_CSI += ("hear", "first_memory", "lookback_slots", "turn_in")


@pytest.mark.parametrize("kind", ["Perfect", "Angle", "Reported", "Noisy", "Sounded", "Pilot"])
def test_each_method_of_a_csi_is_called(kind):
    kind = getattr(mmlearn, f"{kind}CSI")
    settings = {"period": 2, "delay": 0} if hasattr(kind, "period") else {}
    for name in (name for name in OF_CSI if hasattr(kind, name)):
        with pytest.raises(Reached):
            play(MOVING, with_override(kind, name)(**settings))


def test_a_sounded_csi_may_start_with_a_memory():
    kind = with_override(mmlearn.SoundedCSI, "first_memory", lambda self, source: {"mine": 1})
    mine, ours = (play(MOVING, k(period=2)).rows[0] for k in (kind, mmlearn.SoundedCSI))
    assert mine["mean_sum_rate"] == ours["mean_sum_rate"]


def test_a_changed_perfect_csi_is_not_taken_for_perfect():
    class Blurred(mmlearn.PerfectCSI):
        def observe(self, drops):
            return mmlearn.NoisyCSI().observe(drops)

    same = with_override(mmlearn.PerfectCSI, "describe")()
    assert same.hands_over_the_truth and same.name == "perfect"
    assert not Blurred().hands_over_the_truth and Blurred.name == "Blurred"
    assert reading_of(Scenario(MOVING, Blurred())) == "noisy"


def test_a_source_follows_either_way_of_drawing():
    def doubled(drops):
        return drops.replace(channel=2 * drops.channel)

    class ByDrop(DropSource):
        def draw(self, numbers, split="test", slot=0):
            return doubled(super().draw(numbers, split, slot))

    class BySlots(DropSource):
        def draw_slots(self, numbers, split, slots):
            return map(doubled, super().draw_slots(numbers, split, slots))

    class Both(ByDrop, BySlots):
        pass

    expected = 2 * MOVING.draw([0, 1]).channel
    for kind in (ByDrop, BySlots):
        source = kind(SYSTEM, MOVING.channels)
        assert torch.equal(source.draw([0, 1]).channel, expected)
        assert torch.equal(Cell(Scenario(source, slots=2), [0, 1]).reset().channel, expected)
    with pytest.raises(InputError, match="both draw and draw_slots"):
        play(Both(SYSTEM))


def test_channels_may_be_generated_on_the_chains():
    class OnChains(mmlearn.Channels):
        combined = True

        def generate(self, system, lasting, fading, slot):
            return TRACE[0, 0, :, :4]

    channel = DropSource(SYSTEM, OnChains(), precision="double").draw([0]).channel
    np.testing.assert_array_equal(channel[0], TRACE[0, 0, :, :4])
    with pytest.raises(InputError, match=r"never calls Mine.draw_on_beams"):
        DropSource(SYSTEM, with_override(OnChains, "draw_on_beams")())
    with pytest.raises(InputError, match="combined is true"):
        play(DropSource(SYSTEM, with_override(GENERATED[0], "combined", lambda self: True)()))


def test_a_setting_in_the_class_is_not_lost():
    class Fast(mmlearn.GeometricChannels):
        speed_kmh = 100

    class Rough(mmlearn.NoisyCSI):
        error_db = 0

    @dataclass(frozen=True, kw_only=True)
    class Declared(mmlearn.GeometricChannels):
        speed_kmh: float = 100

    class Rich(DropSource):
        channels = mmlearn.RayleighChannels()

    with pytest.raises(InputError, match="Rich sets channels"):
        Rich(SYSTEM)
    with pytest.raises(InputError, match="Fast sets speed_kmh = 100"):
        DropSource(SYSTEM, Fast())
    with pytest.raises(InputError, match="Rough sets error_db = 0"):
        play(MOVING, Rough())
    for channels in (Declared(), Fast(speed_kmh=100)):
        assert "doppler" in DropSource(SYSTEM, channels).draw([0])
