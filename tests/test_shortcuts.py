"""The quick ways to draw, to rate and to sample give what their definitions give."""

import math
from dataclasses import replace

import pytest
import torch

import mmlearn
from baselines import Index
from mmlearn import CandidateRates, DropSource, GeometricChannels, Scenario, System
from mmlearn.evaluation.entrant import enter
from mmlearn.evaluation.race import side_by_side
from mmlearn.policy.decoding import decode, gumbel
from mmlearn.policy.inputs import policy_inputs
from mmlearn.training.losses import Samples

SYSTEM = System(antennas=24, rf_chains=7, users=37, scheduled=4, bandwidth_hz=1e8)


@pytest.mark.parametrize("subcarriers", [1, 3])
@pytest.mark.parametrize(
    "channels",
    [GeometricChannels(), GeometricChannels(aligned=True), mmlearn.ClusteredChannels()],
)
def test_the_kernel_draws_the_drops_of_torch_in_any_batch(channels, subcarriers):
    source = DropSource(replace(SYSTEM, antennas=128, subcarriers=subcarriers), channels)
    drawn, exact = (replace(source, precision=p).draw(range(40)) for p in ("single", "double"))
    torch.testing.assert_close(drawn.channel, exact.channel.to(drawn.channel), rtol=0, atol=2e-5)
    assert torch.equal(drawn.channel == 0, exact.channel == 0)
    assert torch.equal(source.draw([39]).channel, drawn.channel[-subcarriers:])


@pytest.mark.parametrize("picks", [0, 1, 5])
@pytest.mark.parametrize(("snr_db", "bits"), [(-20, 3), (6, 1), (50, math.inf)])
def test_mmse_with_each_candidate_is_that_of_each_whole_set(snr_db, bits, picks):
    system = replace(SYSTEM, snr_db=snr_db, bits=bits)
    channel = DropSource(system).draw(range(6)).channel
    channel[0, 9], channel[1, 9], channel[2, 0] = 0, 2j * channel[1, 0], 0
    users = torch.tensor([0, 3, -1, 20, 7])[:picks].repeat(6, 1)
    quick, exact = (
        CandidateRates(each, system.snr, system.distortion, "mmse", backend="torch")
        .user_rates_with_each_added(users)
        .double()[:, 8:20]
        for each in (channel, channel.to(torch.complex128))
    )
    torch.testing.assert_close(quick, exact, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("receiver", ["zf", "mmse"])
@pytest.mark.parametrize("look_ahead", [True, False])
@pytest.mark.parametrize(("users", "snr_db"), [(120, 6), (9, 30)])
def test_sampling_by_the_kernel_gives_the_samples_and_the_gradients_of_torch(
    users, snr_db, look_ahead, receiver
):
    system = replace(SYSTEM, users=users, scheduled=6, bits=1, snr_db=snr_db, receiver=receiver)
    drops, generator = DropSource(system).draw(range(5)), torch.Generator().manual_seed(0)
    drops.channel[0, 3:] = 0
    drops = drops.replace(weights=0.5 + torch.rand(5, users, generator=generator))
    # Then it does not matter which of the blocked users fill the shortlist.
    drops.weights[0, 3:] = 1
    network = mmlearn.PointerNetwork(look_ahead=look_ahead)
    inputs = policy_inputs(drops, system, "perfect")
    for weights in network.parameters():
        weights.data += 0.05 * torch.randn(weights.shape, generator=generator)

    def noise(options):
        return gumbel(drops.uniform(4, 6, options))

    found = []
    for rollout in network.compiled_twin().sample(inputs, noise), decode(network, inputs, noise):
        samples = Samples.of(rollout, torch.zeros(5, 4))
        total = (samples.log_likelihood * torch.arange(-2, 2)).sum() + samples.entropy
        parts = torch.autograd.grad(total, list(network.parameters()), materialize_grads=True)
        found.append(
            (rollout.users, samples.log_likelihood, torch.cat([x.flatten() for x in parts]))
        )
    (users, likelihood, gradient), expected = found
    assert torch.equal(users, expected[0]) and (users[0, :, 3:] == -1).all()
    torch.testing.assert_close(likelihood, expected[1], rtol=0, atol=2e-3)
    assert (gradient - expected[2]).norm() < 2e-3 * gradient.norm()


@pytest.mark.parametrize("link", [mmlearn.RobustLink(harq_attempts=2), mmlearn.MCSLink()])
def test_no_digit_depends_on_how_a_team_is_parted(link):
    """Workers part the candidates of a search, and a last digit could change a later pick."""
    system = replace(SYSTEM, users=13, scheduled=3, receiver="irc")
    source = DropSource(system, mmlearn.Sites(sites=1, speed_kmh=10), "follow")
    parts = {"link": link, "transmit": mmlearn.OpenLoop(), "slots": 60, "settling_slots": 0}
    scenario = Scenario(source, mmlearn.PilotCSI(period=8), mmlearn.ProportionalFair(), **parts)
    rivals = {str(n): Index(backoff_db=n, power_db=-n) for n in range(5)}
    team = next(side_by_side(list(enter(rivals, scenario).values()), range(3), "tuning"))
    whole, parted = (
        [each.per_drop for task in team.tasks(count) for each in task.work(lambda _: None)]
        for count in (1, 3)
    )
    for together, apart in zip(whole, parted, strict=True):
        assert all((together[name] == apart[name]).all() for name in ("sum_rate", "goodput"))
