import math

import numpy as np
import pytest
import torch

from mmlearn import Drops, Formula, System
from mmlearn.policy.inputs import policy_inputs
from mmlearn.policy.network import Architecture, PointerNetwork, gumbel
from mmlearn.policy.shortlist import make_shortlist
from tests import literal
from tests.helpers import gaussian, random_weights, small_source, unpadded


@pytest.fixture
def network():
    """Random weights in every layer, as the output layers start at zero."""
    network, generator = PointerNetwork(Architecture()).double(), torch.Generator().manual_seed(0)
    for parameter in network.parameters():
        parameter.data += 0.05 * torch.randn(parameter.shape, generator=generator)
    return network.requires_grad_(False)


def rollout(network, drops, system, noise=None):
    inputs = policy_inputs(drops, system, "perfect")
    return network(inputs, system.distortion, system.scheduled, noise)


@pytest.mark.parametrize("users", [14, 130])
def test_the_policy_ignores_the_order_of_users_and_beams_and_their_phases(network, users):
    source, rng = small_source(users=users), np.random.default_rng(0)
    drops = source.draw(range(8))
    order, beams = (torch.from_numpy(rng.permutation(count)) for count in (users, 8))
    phases = torch.from_numpy(np.exp(1j * (rng.random((users, 1)) + rng.random(8))))
    shuffled = Drops(channel=drops.channel[:, order][..., beams] * phases)
    first, second = (rollout(network, d, source.system) for d in (drops, shuffled))
    assert torch.equal(first.users, order[second.users].where(second.users >= 0, -1))
    torch.testing.assert_close(first.logits[1].softmax(-1), second.logits[1].softmax(-1))


def test_the_encoder_is_equivariant_and_lets_users_see_each_other(network):
    source = small_source()
    shortlist = make_shortlist(policy_inputs(source.draw([0]), source.system, "perfect"), 0.03, 4)
    order = torch.from_numpy(np.random.default_rng(0).permutation(14))
    permuted = shortlist._replace(
        features=shortlist.features[..., order], profiles=shortlist.profiles[:, order]
    )
    embeddings = network.encoder(shortlist)
    torch.testing.assert_close(network.encoder(permuted), embeddings[..., order])
    shortlist.features[..., 1] += 1
    assert not torch.allclose(network.encoder(shortlist)[..., 0], embeddings[..., 0])


def literal_gain(g, chosen, k, beta, weights):
    """The formula as docs/pointer.md states it, for g = sqrt(rho) h."""

    def estimate(users):
        h = g[users]
        amplification = np.diag(np.linalg.inv(h.conj() @ h.T)).real
        profiles = np.abs(h) ** 2 / (np.abs(h) ** 2).sum(1, keepdims=True)
        noise = profiles @ (1 + beta * (np.abs(h) ** 2).sum(0))
        return weights[users] @ np.log(1 + (1 - beta) / (amplification * noise))

    return estimate([*chosen, k]) - (estimate(chosen) if chosen else 0)


@pytest.mark.parametrize("seed", range(4))
def test_the_formula_against_a_literal_version(seed):
    source = small_source(seed=seed, scheduled=7, snr_db=10 * seed - 10)
    drops, system = source.draw(range(6)), source.system
    weights = random_weights(drops) ** (seed % 2)
    picks = Formula()(drops.replace(weights=weights), system)
    for users, h, own in zip(picks, drops.channel.numpy(), weights.numpy(), strict=True):
        chosen = []
        while len(chosen) < 7:
            gains = {
                k: literal_gain(h * system.snr**0.5, chosen, k, literal.beta_of(3), own)
                for k in set(range(14)) - set(chosen)
            }
            if max(gains.values()) < 0:
                break
            chosen.append(max(gains, key=gains.get))
        assert unpadded(users) == chosen


def test_an_untrained_policy_is_the_formula():
    source = small_source(precision="single")
    drops = source.draw(range(20))
    users = rollout(PointerNetwork(Architecture()), drops, source.system).users[:, 0]
    assert torch.equal(users, Formula()(drops, source.system))


def test_samples_follow_the_softmax_and_never_repeat_or_resume(network):
    system = System(users=6, rf_chains=4, scheduled=4, snr_db=-12, bits=math.inf)
    drops = Drops(channel=torch.from_numpy(gaussian(0, 1, 6, 4)))
    result = rollout(network, drops, system, gumbel(drops.uniform(4, 4000, 7)).transpose(0, 1))
    shares = result.picks[0, :, 0].bincount(minlength=7) / 4000
    assert shares.max() < 0.9
    np.testing.assert_allclose(shares, result.logits[0][0, 0].softmax(-1), atol=0.03)
    for users in result.users[0]:
        chosen = unpadded(users)
        assert users.tolist()[: len(chosen)] == chosen and len(set(chosen)) == len(chosen)
    assert (result.users == -1).any()


def test_building_a_network_is_seeded_and_leaves_the_global_generator_alone():
    before = torch.get_rng_state()
    first, again, other = (
        PointerNetwork(Architecture(), s).encoder.embed.weight for s in (0, 0, 1)
    )
    assert torch.equal(first, again) and not torch.equal(first, other)
    assert torch.equal(before, torch.get_rng_state())
