"""A decision's outputs, the two sendings, and the parts of the air, against literal NumPy."""

import copy
import pickle
import sys
from dataclasses import dataclass, replace

import numpy as np
import pytest
import torch

import mmlearn
from baselines import Greedy, Index, RoundRobin
from mmlearn import Air, Blockage, Cell, Decision, InputError, OpenLoop, Scenario, compare, phy
from mmlearn.cell.rehearsal import taking_turns
from tests.helpers import ROOT, gaussian, small_source

sys.path.insert(0, str(ROOT / "examples"))
from adc_bits import ADCPower, BitsByLoad, ChosenBits
from jammer import Jammer

sys.path.pop(0)

MOVING = mmlearn.GeometricChannels(speed_kmh=30, snr_spread_db=20)
SOURCE = small_source(MOVING)
PILOTS = mmlearn.PilotCSI(period=4, delay=1, shared_by=14)
PACKETS = mmlearn.Packets(rate_mbps=900, per_second=4000, budget_ms=0.5)
SETTINGS = {
    "plain": {"source": SOURCE},
    "single precision": {"source": small_source(MOVING, precision="single")},
    "a band": {"source": small_source(MOVING, subcarriers=2), "traffic": PACKETS},
    "two stages": {"source": small_source(MOVING, combiner="two_stage", receiver="mmse")},
    "the real quantiser": {"source": SOURCE, "scoring": mmlearn.BussgangScoring()},
    "sounded": {
        "source": SOURCE,
        "csi": mmlearn.SoundedCSI(period=4, error_db=-10),
        "link": mmlearn.MCSLink(step_db=0.3, harq_attempts=2),
    },
    "pilots": {
        "source": small_source(MOVING, "follow", subcarriers=2),
        "csi": PILOTS,
        "link": mmlearn.RobustLink(harq_attempts=3),
        "traffic": PACKETS,
    },
}


class Lowering(mmlearn.Scheduler):
    """Greedy, with `scale` times a power between -12 and 3 dB for each user."""

    uses = ("weights",)

    def __init__(self, scale=1.0, rows=256):
        self.scale, self._rows = scale, rows

    def batch_size(self, system):
        return self._rows

    def schedule(self, drops, system):
        power_db = self.scale * (15 * drops.uniform(system.users) - 12)
        return Decision(Greedy()(drops, system), power_db=power_db, tag=drops.uniform(system.users))


def literal_rates(channel, others, beta, snr, receiver):
    """channel [F, S, N] and others [F, J, N]. beta: [N]."""
    load = (abs(channel) ** 2).sum(1).mean(0) + (abs(others) ** 2).sum(1).mean(0)
    noise = (1 + snr * beta * load) / (1 - beta) / snr
    rates = []
    for h, x in zip(channel.mT, others.mT, strict=True):
        known = np.diag(noise + (abs(x) ** 2).sum(1))
        w = (
            np.linalg.pinv(h)
            if receiver == "zf"
            else np.linalg.solve(h @ h.conj().T + known, h).conj().T
        )
        passed = abs(w @ h) ** 2
        unwanted = (
            passed.sum(1) - passed.diagonal() + (abs(w @ x) ** 2).sum(1) + abs(w) ** 2 @ noise
        )
        rates.append(np.log2(1 + passed.diagonal() / unwanted))
    return np.array(rates)


@pytest.mark.parametrize("receiver", ["zf", "mmse"])
@pytest.mark.parametrize("band", [1, 3])
def test_powers_interferers_and_bits_give_the_literal_rates(receiver, band):
    source = small_source(MOVING, receiver=receiver, subcarriers=band)
    system, at_antennas = source.system, gaussian(1, 1, 2, 16)

    class Neighbours(Air):
        def sent(self, sending, memory):
            return sending.with_interferers(torch.from_numpy(at_antennas))

    cell = Cell(Scenario(source, transmit=OpenLoop(), air=[Neighbours(), ChosenBits()]))
    known, truth = cell.reset(), source.draw([0])
    users, power_db = np.array([1, 5, 8, 13]), np.linspace(-9, 20, 14)
    bits = np.arange(8) % 4 + 1
    rows = [torch.tensor(x).expand(band, -1) for x in (users, power_db, bits)]
    _, outcome = cell.step(Decision(rows[0], power_db=rows[1], bits=rows[2]))

    open_loop = np.minimum(0, 0.7 * (3 - 6 - 10 * np.log10(truth.mean_power[0].numpy())))
    share = 10 ** (np.minimum(0, open_loop + power_db) / 10)[users]
    assert share.max() == 1 > share.min()
    channel = truth.channel[:, users].numpy() * np.sqrt(share)[:, None]
    others = phy.to_beamspace(torch.from_numpy(at_antennas))[..., truth.beams[0]].numpy()
    beta = np.array([phy.distortion_factor(int(each)) for each in bits])
    expected = literal_rates(channel, others.repeat(band, 0), beta, system.snr, receiver)
    assert outcome.rates[0].numpy() == pytest.approx(expected)
    assert known.headroom_db[0].numpy() == pytest.approx(-open_loop)
    assert cell.last_slot.transmit_power[0, users].numpy() == pytest.approx(share)
    assert cell.figures()["user_energy"].item() == pytest.approx(share.sum() + 0.4)


def test_the_real_quantiser_takes_an_interferer_as_simulated_symbols_do():
    rng, snr = np.random.default_rng(0), 4.0
    channel, other = gaussian(0, 2, 4), 2 * gaussian(1, 1, 4)
    found = phy.bussgang_rates(torch.tensor(channel), snr, 1, interference=torch.tensor(other))
    everyone, symbols = np.sqrt(snr) * np.vstack([channel, other]).T, gaussian(2, 3, 200_000)
    heard = everyone @ symbols + rng.normal(size=(4, 200_000, 2)) @ [1, 1j] / np.sqrt(2)
    scale = np.sqrt(1 + (abs(everyone) ** 2).sum(1, keepdims=True))
    estimates = np.linalg.pinv(channel.T) @ (
        scale * (np.sign(heard.real) + 1j * np.sign(heard.imag))
    )
    wanted = abs((estimates * symbols[:2].conj()).mean(1)) ** 2
    sinr = wanted / ((abs(estimates) ** 2).mean(1) - wanted)
    assert found.numpy() == pytest.approx(np.log2(1 + sinr), abs=0.02)


@pytest.mark.parametrize("setting", SETTINGS)
@pytest.mark.slow
def test_0_db_changes_nothing_and_copies_of_a_cell_do_not_meet(setting):
    def arrays(rules, **parts):
        rules = {name: mmlearn.Prioritised(rule) for name, rule in rules.items()}
        scenario = Scenario(**SETTINGS[setting], slots=6, settling_slots=0, **parts)
        return compare(rules, scenario, drops=2).arrays

    plain = arrays({"a": Greedy()})
    idle = [Blockage(loss_db=0), Jammer(duty=0)]
    same = arrays({"a": Lowering(0)}, transmit=OpenLoop(alpha=0), air=idle)
    assert same["a.rates"] == pytest.approx(plain["a.rates"], rel=1e-3, abs=1e-3)

    busy = {"transmit": OpenLoop(), "air": [Blockage(share=0.5, duration_ms=1), Jammer()]}
    both = arrays({"a": Greedy(), "b": Lowering(rows=1)}, **busy)
    for alone in (arrays({"a": Greedy()}, **busy), arrays({"b": Lowering()}, **busy)):
        for name, values in alone.items():
            assert both[name] == pytest.approx(values, rel=1e-3, abs=1e-3, nan_ok=True), name
    assert (both["a.sum_rate"] < plain["a.sum_rate"]).all()
    assert (both["b.user_energy"] < both["a.user_energy"]).all()


def test_a_copied_or_pickled_cell_plays_on_alike():
    air = [Blockage(share=0.5, duration_ms=0.5), Jammer()]
    cell = Cell(Scenario(**SETTINGS["pilots"], slots=7, transmit=OpenLoop(), air=air), range(2))
    known = cell.reset()
    for _ in range(3):
        known, _ = cell.step(Lowering().decide(known, cell.system))
    figures = []
    pair = cell, known
    for own, known in (copy.deepcopy(pair), pickle.loads(pickle.dumps(pair)), pair):
        while not own.done:
            known, _ = own.step(Lowering().decide(known, own.system))
        figures.append(own.figures()["goodput"])
    assert figures[0].equal(figures[2]) and figures[1].equal(figures[2])


@pytest.mark.parametrize("precision", ["single", "double"])
def test_the_rates_are_differentiable_in_the_powers(precision):
    def sum_rate(power_db):
        cell = Cell(Scenario(small_source(MOVING, precision=precision), PILOTS, slots=2))
        cell.reset()
        return cell.step(Decision(torch.arange(4)[None], power_db=power_db))[1].rates.sum()

    power_db = torch.full((1, 14), -3.0, requires_grad=True)
    (slope,) = torch.autograd.grad(sum_rate(power_db), power_db)
    step = 0.1 * torch.eye(14)[2]
    with torch.no_grad():
        measured = (sum_rate(power_db + step) - sum_rate(power_db - step)) / 0.2
    assert slope[0, 2].item() == pytest.approx(measured.item(), rel=0.02) and not slope[0, 4:].any()


@pytest.mark.slow
def test_outputs_survive_wrappers_and_the_band_and_reach_the_trace():
    scenario = Scenario(**SETTINGS["a band"], slots=6, settling_slots=0)
    wrapped = mmlearn.Tuned(Index(Lowering(rows=1), backoff_db=0), 0, limit=3, stop=True)
    result = compare({"a": wrapped}, scenario, drops=2, tuning_drops=1, trace=True)
    blocks, tags = result.blocks(), result.arrays["a.block_output_tag"]
    assert tags[1, 0] == pytest.approx(scenario.source.draw([1]).uniform(14).numpy())
    assert blocks.output_power_db.to_numpy() == pytest.approx(15 * blocks.output_tag - 12, abs=1e-5)
    shares = 10 ** (blocks.output_power_db.clip(upper=0) / 10)
    assert blocks.transmit_power.to_numpy() == pytest.approx(shares, rel=1e-5)
    assert "read its output tag" in str(result) and "user energy" in str(result)
    assert "user energy" not in str(compare({"a": Greedy()}, scenario, drops=2))


@pytest.mark.parametrize(
    ("outputs", "message"),
    [
        ({"power_db": torch.full((2, 14), torch.nan)}, "power_db of Odd holds NaN"),
        ({"power_db": torch.zeros(2, 4)}, r"Odd must return power_db as a real tensor \[2, 14\]"),
        ({"power_db": -3.0}, "Odd must return power_db"),
        ({"powr_db": torch.zeros(2, 14)}, "Did you mean power_db"),
        ({"bits": torch.ones(2, 3)}, r"bits must be \[drops, 8\]"),
        ({"bits": torch.full((2, 8), 2.5)}, "whole numbers"),
        ({"bits": [1, 2]}, "the output bits must be a real tensor"),
    ],
)
def test_a_bad_output_is_named(outputs, message):
    class Odd(mmlearn.Scheduler):
        def schedule(self, drops, system):
            return Decision(Greedy()(drops, system), **outputs)

    with pytest.raises(InputError, match=message):
        compare({"odd": Odd()}, Scenario(SOURCE, air=[ChosenBits()]), drops=2)


class Capped(mmlearn.AQNMScoring):
    def score(self, channel, drops, system):
        return mmlearn.Score(super().score(channel, drops, system).rates.clamp_max(4))


def air(**methods):
    return [type("Mine", (Air,), methods)()]


HALVING = air(expected=lambda self, sending, memory: replace(sending, channel=sending.channel / 2))


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"air": [Jammer()], "scoring": Capped()}, "Capped.score would ignore the interferers"),
        ({"air": [Jammer()], "also_score": [mmlearn.SymbolScoring()]}, "would ignore"),
        ({"air": [ChosenBits()], "scoring": mmlearn.BussgangScoring()}, "would ignore"),
        ({"air": [Jammer()], "source": small_source(beams="subarray")}, "sub-arrays"),
        ({"air": [OpenLoop()]}, "give it as transmit"),
        ({"air": Blockage()}, "must be a list"),
        ({"air": [Blockage(duration_ms=0.01)]}, "less than one slot"),
        ({"air": air(send=lambda self, sending, memory: sending)}, "Mine must define"),
        ({"air": air(sent=lambda self, sending, memory: None)}, "Mine.sent must return"),
        ({"air": air(before_hearing=lambda self, drops, memory: None)}, "must return Drops"),
        ({"air": HALVING, "link": mmlearn.RobustLink()}, "possible_channels"),
    ],
)
def test_air_that_cannot_work_is_refused_before_any_decision(parts, message):
    class Never(Greedy):
        def schedule(self, drops, system):
            pytest.fail("the run began")

    with pytest.raises(InputError, match=message):
        compare({"a": Never()}, Scenario(**{"source": SOURCE} | parts), drops=2)


def test_the_link_foresees_only_what_the_base_station_knows():
    class Hidden(mmlearn.AQNMScoring):
        def score(self, channel, drops, system):
            rates = super().score(channel, drops, system).rates
            return mmlearn.Score(rates * drops.uniform(1, 1))

    class ByPower(mmlearn.AQNMScoring):
        def score(self, channel, drops, system):
            return mmlearn.Score(super().score(channel, drops, system).rates / drops.paths.max())

    def slot(*parts, **more):
        scenario = Scenario(SOURCE, *parts, link=mmlearn.MCSLink(), **more)
        return next(taking_turns(Cell(scenario, range(4))))

    quiet, jammed, hidden = slot(), slot(air=[Jammer(duty=1)]), slot(scoring=Hidden())
    assert jammed.expected_rates.equal(quiet.expected_rates) and (jammed.rates < quiet.rates).all()
    assert (hidden.expected_rates - hidden.rates).abs().min() > 1e-4
    with pytest.warns(mmlearn.InputWarning, match="ByPower.score reads a field"):
        unknown = slot(mmlearn.NoisyCSI(), scoring=ByPower())
    assert unknown.expected_rates.equal(slot(mmlearn.NoisyCSI()).expected_rates)


@pytest.mark.parametrize("beams", ["random", "follow"])
def test_pilots_hear_interference_and_are_noisier_at_a_lower_power(beams):
    """The last hearing's variance is its noise, which must be that of its real error too."""
    source = small_source(mmlearn.GeometricChannels(speed_kmh=0), beams)
    csi, system = replace(PILOTS, tracker="last"), source.system
    at_antennas = torch.from_numpy(gaussian(0, 1, 1, 16))

    class Steady(Air):
        def sent(self, sending, memory):
            return sending.with_interferers(at_antennas.expand(len(sending.users), -1, -1))

    cell = Cell(Scenario(source, csi, slots=3, air=[Steady()]), range(200))
    cell.reset()
    power_db, users = torch.full((200, 14), -6.0), torch.arange(10, 14).expand(200, -1)
    known, _ = cell.step(Decision(users, power_db=power_db))
    truth, gain = cell.truth.channel, 10**-0.6
    jam = phy.to_beamspace(at_antennas)[0].abs().square().expand(200, -1)
    jam = jam.gather(1, cell.truth.beams)[:, None]

    def noise(load):
        beta = system.distortion
        return (1 + system.snr * beta * (load + jam)) / ((1 - beta) * system.snr * 64) + jam / 64

    swept = noise(truth[:, :4].abs().square())
    torch.testing.assert_close(known.channel_variance[:, :4], swept)
    sent = noise(gain * truth[:, 10:].abs().square().sum(1, keepdim=True)) / gain
    as_sent = known.channel_variance[:, 10:].isclose(sent.expand(-1, 4, -1), rtol=1e-5)
    assert (as_sent.sum(-1) == 8).all()
    errors = (known.channel_mean - truth).abs().square() / known.channel_variance
    assert [errors[:, :4].mean(), errors[:, 10:].mean()] == pytest.approx([1, 1], abs=0.05)


@pytest.mark.parametrize("band", [1, 2])
def test_the_open_loop_measures_the_users_of_a_file(band):
    levels = 10 ** (np.linspace(-10, 10, 14) / 20)[:, None]
    values = levels * np.exp(1j * np.angle(gaussian(0, 3, band, 14, 16)))
    axes = ["drop", "subcarrier", "user", "antenna"]
    source = small_source(mmlearn.ArrayChannels(values, axes, normalize="none"), subcarriers=band)
    known = Cell(Scenario(source, transmit=OpenLoop(target_db=6, alpha=0.5)), range(3)).reset()
    expected = 0.5 * np.linspace(-10, 10, 14).clip(0)
    assert known.headroom_db.numpy() == pytest.approx(np.tile(expected, (3 * band, 1)), abs=1e-6)


@dataclass(frozen=True)
class Wall(Air):
    """13 dB from slot `start` on, without `attenuated`."""

    start: int

    def before_hearing(self, drops, memory):
        return drops.replace(channel=drops.channel * 10 ** (-0.65 * (drops.slot >= self.start)))


class Unstated(mmlearn.Channels):
    def generate(self, system, lasting, fading, slot):
        return np.exp(2j * np.pi * fading.random((system.subcarriers, 14, 16)))


def recording(levels):
    """A trace whose users all have these amplitudes, one in each snapshot."""
    values = levels[:, None, None] * np.exp(1j * np.angle(gaussian(0, 14, 16)))
    return mmlearn.ArrayChannels(values, ["time", "user", "antenna"], normalize="none")


def headrooms(source, slots, air=()):
    """[slots, rows, K], with a filter of 8 slots."""
    loop = OpenLoop(target_db=-20, filter_ms=1)
    scenario = Scenario(source, transmit=loop, air=air, slots=slots)
    return np.stack([truth.headroom_db for truth, _ in scenario.draw_slots([0], "test")])


@pytest.mark.parametrize("start", [0, 3, 12])
@pytest.mark.parametrize("band", [1, 2])
@pytest.mark.parametrize("channels", [mmlearn.GeometricChannels(speed_kmh=30), Unstated()])
def test_the_open_loop_follows_the_average_of_what_the_air_leaves(channels, band, start):
    average, expected = 0, []
    for slot in range(60):
        average += (10 ** (-1.3 * (slot >= start)) - average) / min(slot + 1, 8)
        expected.append(0.7 * (26 + 10 * np.log10(average)))
    found = headrooms(small_source(channels, subcarriers=band), 60, [Wall(start)])
    assert found == pytest.approx(np.broadcast_to(np.array(expected)[:, None, None], found.shape))
    assert found[-1] == pytest.approx(0.7 * (26 - 13), abs=0.2)


def test_the_open_loop_follows_a_blockage_that_a_trace_recorded():
    found = headrooms(small_source(recording(np.repeat([1, 10**-0.65], 60))), 120)
    assert found[59] == pytest.approx(0.7 * 26, abs=0.01)
    assert found[119] == pytest.approx(0.7 * (26 - 13), abs=0.05)


def test_the_open_loop_refuses_a_target_in_dbm_and_users_who_were_made_equal():
    with pytest.raises(InputError, match=r"target_db, which is an SNR in dB"):
        OpenLoop(target_db=-90)
    levelled = mmlearn.ArrayChannels(gaussian(0, 3, 14, 16), ["drop", "user", "antenna"])
    with pytest.raises(InputError, match=r"channel\.normalize=drop"):
        Scenario(small_source(levelled), transmit=OpenLoop())


def test_the_open_loop_is_sionnas():
    sionna = pytest.importorskip("sionna.sys")
    snr_db = 6 + 10 * SOURCE.draw(range(3)).mean_power.log10()
    # With 23 dBm and noise at -90 dBm on one resource block, the loss follows from the SNR.
    loss, blocks = 10 ** ((23 + 90 - snr_db) / 10), torch.full(snr_db.shape, 12)
    p0_dbm = 23 - 0.7 * (23 + 90 - 3)
    watts = sionna.open_loop_uplink_power_control(loss.float(), blocks, 0.7, p0_dbm, 23.0)
    known = Cell(Scenario(SOURCE, transmit=OpenLoop()), range(3)).reset()
    theirs = 23 - (10 * watts.log10() + 30)
    assert known.headroom_db.numpy() == pytest.approx(theirs.numpy(), abs=1e-3) and theirs.max() > 5


def test_blockage_has_its_share_its_length_and_its_loss_and_tells_nobody():
    source = small_source(mmlearn.GeometricChannels(speed_kmh=0))
    scenario = Scenario(source, slots=60, air=[Blockage(share=0.2, duration_ms=1)])
    clear = source.draw(range(64))
    slots = [truth for truth, _ in scenario.draw_slots(range(64), "test")]
    loss = torch.stack([20 * (clear.channel / x.channel)[..., 0].abs().log10() for x in slots])
    blocked = loss > 1
    assert loss.numpy() == pytest.approx(13 * blocked.numpy(), abs=1e-6)
    assert [blocked[0].float().mean(), blocked.float().mean()] == pytest.approx([0.2] * 2, abs=0.03)
    ending = (blocked[:-1] & ~blocked[1:]).sum() / blocked[:-1].sum()
    assert ending.item() == pytest.approx(0.125, abs=0.01)
    assert slots[9].mean_power.equal(clear.mean_power)


def test_the_tracker_learns_of_a_blockage_only_by_its_hearings():
    @dataclass(frozen=True)
    class Sudden(Air):
        def before_hearing(self, drops, memory):
            return drops.attenuated(torch.full((len(drops), 14), 20.0 * (drops.slot >= 2)))

    source = small_source(mmlearn.GeometricChannels(speed_kmh=3))
    cell = Cell(Scenario(source, replace(PILOTS, delay=2), slots=30, air=[Sudden()]), range(4))
    known, ratios = cell.reset(), []
    while not cell.done:
        ratios.append((known.channel.norm() / cell.truth.channel.norm()).item())
        known, _ = cell.step(RoundRobin()(known, cell.system))
    assert ratios[1] == pytest.approx(1, abs=0.2) and ratios[3] > 8 and ratios[-1] < 3


def test_late_packets_and_energy_add_up_and_a_users_metric_keeps_the_name():
    cell = Cell(Scenario(SOURCE, traffic=PACKETS, slots=20), range(3))
    late = sum(slot.late_packets for slot in taking_turns(cell))
    assert late.equal(cell.queues.late.sum(-1)[..., 0].double()) and late.max() > 1


def test_choosing_the_bits_gains_within_the_budget():
    scenario = Scenario(small_source(rf_chains=16), air=[ChosenBits()], metrics=[ADCPower()])
    result = compare({"greedy": Greedy(), "bits": BitsByLoad()}, scenario, drops=16)
    assert (result.arrays["bits.adc_mw"] <= result.arrays["greedy.adc_mw"]).all()
    assert result.rows[0]["mean_adc_mw"] == pytest.approx(2 * 16 * 8 * 65e-3)
    assert (
        result.rows[1]["mean_difference"] > result.rows[1]["difference_ci95"] and not result.notes
    )


def test_an_agent_may_set_the_powers():
    scenario = Scenario(SOURCE, slots=2, objective="user_energy")
    env = mmlearn.CellEnv(scenario, powers=True)
    action = np.r_[np.zeros(28), np.full(14, -0.5)]
    env.reset(seed=0)
    assert env.action_space.shape == (42,) and mmlearn.CellEnv(scenario).action_space.shape == (28,)
    assert env.step(action)[1] == pytest.approx(-4 * (0.1 + 0.1) / 2)
    (row,) = compare({"a": env.scheduler(lambda _: action)}, scenario, drops=2).rows
    assert row["mean_user_energy"] == pytest.approx(0.8)


@pytest.mark.slow
def test_the_air_and_the_power_come_from_the_command_line(evaluate, refused):
    chosen = ["--config-dir", str(ROOT / "examples/conf"), "scheduler=greedy"]
    variants = "+variants={both:[],jammed:['air=[jammer]'],clear:['air=[]']}"
    keys = ["air=[blockage,jammer]", "air.blockage.share=0.5", "transmit=open_loop", variants]
    rates = [row["mean_sum_rate"] for row in evaluate(*keys, *chosen)["results"]]
    source = small_source(precision="single")
    for rate, parts in zip(rates, ([Blockage(share=0.5), Jammer()], [Jammer()], []), strict=True):
        scenario = Scenario(source, transmit=OpenLoop(), air=parts)
        assert rate == compare({"a": Greedy()}, scenario, drops=6).rows[0]["mean_sum_rate"]
    assert "Did you mean blockage" in refused(evaluate, "air=[blokage]", folder="other")
    assert "no key air.loss_db" in refused(evaluate, "+air.loss_db=3", folder="other")


def test_the_index_prices_power_only_where_the_objective_may_reward_it():
    usual = Scenario(SOURCE, traffic=PACKETS, slots=40)
    frugal = replace(usual, objective="user_energy")
    grids = [Index().adapted_to(x).tuning_grid(x.probe(), SOURCE.system) for x in (usual, frugal)]
    assert ["power_price" in grid for grid in grids] == [False, True]


@pytest.mark.parametrize("setting", ["plain", "a band"])
def test_a_higher_price_spends_less_energy_and_the_highest_sends_nothing(setting):
    scenario = Scenario(**SETTINGS[setting], slots=30, settling_slots=0, objective="user_energy")
    energies = []
    for price in (0, 0.3, 99):
        index, cell = (
            Index(power_price=price, power_focus=0, power_ease=0),
            Cell(scenario, range(4)),
        )
        index, known = index.adapted_to(scenario), cell.reset()
        while not cell.done:
            known, _ = cell.step(index.decide(known, cell.system))
        energies.append(cell.figures()["user_energy"].mean().item())
    assert energies[0] > 1.1 * energies[1] > energies[2] == 0


def test_the_priced_powers_cannot_be_bettered_by_one_sender():
    """By the literal objective, on the exact rates, in nearly every drop."""
    scenario, levels = Scenario(SOURCE), [0, -2, -4, -6, -8, -11, -14, -18, -24]
    drops, system = SOURCE.draw(range(30)), SOURCE.system
    index = Index(power_price=0.2, power_focus=0).adapted_to(scenario)
    users, chosen = (decision := index.decide(drops, system)).users, decision.power_db
    assert (users >= 0).all() and chosen.min() < -5
    channel, chosen = drops.of_users("channel", users), chosen.gather(1, users)
    alone = phy.user_rates(channel[:, :, None], system.snr, system.distortion)[..., 0]

    def value(power_db):
        sent = channel * 10 ** (power_db[..., None] / 20)
        rates = phy.user_rates(sent, system.snr, system.distortion)
        return (rates / alone - 0.2 * 10 ** (power_db / 10)).sum(1)

    changed = [chosen.index_fill(1, torch.tensor(k), x) for k in range(4) for x in levels]
    regret = torch.stack([value(each) for each in changed]).amax(0) - value(chosen)
    assert (regret < 1e-6).float().mean() > 0.9 and regret.max() < 0.01
