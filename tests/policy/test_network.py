import math

import numpy as np
import pytest
import torch

from baselines import Greedy
from mmlearn import Drops, Formula, System, pair_costs, user_features, varied_shortlist
from mmlearn.policy.decoding import decode, gumbel
from mmlearn.policy.inputs import policy_inputs
from mmlearn.policy.networks.for_old_checkpoints.formula_pointer import FormulaPointer
from mmlearn.policy.networks.pointer import PointerNetwork
from tests import literal
from tests.helpers import gaussian, perturbed, random_weights, small_source, sum_rates, unpadded


@pytest.fixture(params=[PointerNetwork, FormulaPointer])
def network(request):
    return perturbed(request.param()).double()


def rollout(network, drops, system, noise=None):
    return decode(network, policy_inputs(drops, system, "perfect"), noise)


@pytest.mark.parametrize("users", [14, 130])
def test_the_policy_ignores_the_order_of_users_and_beams_and_their_phases(network, users):
    source, rng = small_source(users=users), np.random.default_rng(0)
    drops = source.draw(range(8))
    order, beams = (torch.from_numpy(rng.permutation(count)) for count in (users, 8))
    phases = torch.from_numpy(np.exp(1j * (rng.random((users, 1)) + rng.random(8))))
    shuffled = Drops(channel=drops.channel[:, order][..., beams] * phases)
    first, second = (rollout(network, d, source.system) for d in (drops, shuffled))
    assert torch.equal(first.users, order[second.users].where(second.users >= 0, -1))
    torch.testing.assert_close(*(r.logits[1].softmax(-1).sort().values for r in (first, second)))


def test_the_encoder_lets_users_see_each_other(network):
    source = small_source()
    features = user_features(policy_inputs(source.draw([0]), source.system, "perfect"))
    profiles = torch.full((1, 14, 8), 1 / 8, dtype=torch.float64)
    before = network.encoder(features, profiles)
    features["rate"][:, 1] += 1
    assert not torch.allclose(network.encoder(features, profiles)[..., 0], before[..., 0])


def test_a_pair_costs_what_zf_takes_from_it_without_a_quantiser():
    source = small_source(bits=math.inf)
    drops = source.draw([0])
    costs = pair_costs(policy_inputs(drops, source.system, "perfect"))[0] / math.log(2)
    h = drops.channel[0].numpy()
    for j, k in [(0, 1), (5, 2), (13, 7)]:
        rates = [literal.sum_rate(h, users, 10**0.6, 0) for users in ([j], [k], [j, k])]
        assert costs[j, k].item() == pytest.approx(rates[0] + rates[1] - rates[2])


def test_the_shortlist_reaches_past_a_crowd_of_stronger_users():
    crowd = 10 * gaussian(0, 1, 8) + 0.01 * gaussian(1, 50, 8)
    received = torch.from_numpy(np.concatenate([crowd, gaussian(2, 10, 8)]))[None]
    listed = varied_shortlist(received, 0.03, 4, 12)[0].tolist()
    assert len(set(listed)) == 12 and sum(user >= 50 for user in listed) == 9


def literal_gain(g, chosen, k, beta, weights):
    """The formula as policy/formula.py states it, for g = sqrt(rho) h."""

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


@pytest.mark.parametrize("receiver", ["zf", "mmse"])
def test_with_no_look_ahead_an_untrained_pointer_is_greedy_until_the_rate_would_fall(receiver):
    source = small_source(receiver=receiver, scheduled=8, bits=1, snr_db=20)
    drops, system = source.draw(range(20)), source.system
    greedy = Greedy()(drops, system)
    rates = torch.stack([sum_rates(drops, greedy[:, :size], system) for size in range(9)], 1)
    expected = greedy.where((rates.diff() > 0).cummin(1).values, -1)
    assert torch.equal(
        rollout(PointerNetwork(look_ahead=False).double(), drops, system).users[:, 0], expected
    )
    assert (expected < 0).any()


def test_samples_follow_the_softmax_and_never_repeat_or_resume(network):
    system = System(users=6, rf_chains=4, scheduled=4, snr_db=-12, bits=math.inf)
    drops = Drops(channel=torch.from_numpy(gaussian(0, 1, 6, 4)))
    result = rollout(network, drops, system, lambda size: gumbel(drops.uniform(4000, 4, size)))
    shares = result.picks[0, :, 0].bincount(minlength=7) / 4000
    assert shares.max() < 0.9
    np.testing.assert_allclose(shares, result.logits[0][0, 0].softmax(-1), atol=0.03)
    for users in result.users[0]:
        chosen = unpadded(users)
        assert users.tolist()[: len(chosen)] == chosen and len(set(chosen)) == len(chosen)
    assert (result.users == -1).any()


def test_building_a_network_is_seeded_and_leaves_the_global_generator_alone():
    before = torch.get_rng_state()
    first, again, other = (PointerNetwork(seed=s).encoder.embed.weight for s in (0, 0, 1))
    assert torch.equal(first, again) and not torch.equal(first, other)
    assert torch.equal(before, torch.get_rng_state())
