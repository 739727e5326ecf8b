"""PPO on mmlearn.VectorCellEnv, from top to bottom. In a few minutes it beats M-LWDF.

Usage: python examples/vector_ppo.py [ROUNDS [TEST DROPS]]

The agent gives each user a weight, and greedy selects the users. One small network serves every
user, so all that one user's queue teaches holds for the others too.
"""

import sys

import numpy as np
import torch
from torch import Tensor, nn

import baselines
import mmlearn

FEATURES = ["backlog", "rate", "slots_needed", "slots_left", "oldest_bits"]
CELLS, SLOTS = 96, 100  # what one round plays
DISCOUNT, GAE_LAMBDA, CLIP = 0.95, 0.6, 0.2
EPOCHS, PARTS, LEARNING_RATE = 3, 8, 0.004
FIRST_NOISE, LAST_NOISE = 1.0, 0.4  # on the logarithm of a weight


def deadline_cell(slots: int, settling_slots: int) -> mmlearn.Scenario:
    """The cell of experiment=deadlines, at 70 Mbit/s a user."""
    system = mmlearn.System(antennas=16, rf_chains=16, users=16, scheduled=4, bandwidth_hz=1e8)
    source = mmlearn.DropSource(system, mmlearn.GeometricChannels(speed_kmh=3, snr_spread_db=20))
    traffic = mmlearn.Packets()
    return mmlearn.Scenario(source, traffic=traffic, slots=slots, settling_slots=settling_slots)


class Network(nn.Module):
    """One number for each user, from its features [..., K, features] and those of the others."""

    def __init__(self, width: int = 48) -> None:
        super().__init__()
        self.embed = nn.Linear(2 * len(FEATURES), width)
        self.own, self.others = nn.Linear(width, width), nn.Linear(width, width)
        self.out = nn.Linear(width, 1)
        nn.init.zeros_(self.out.weight)

    def forward(self, seen: Tensor) -> Tensor:
        # With logarithms, a ratio such as slots needed over slots left is easy to learn.
        embeddings = self.embed(torch.cat([4 * seen, (seen + 0.01).log() / 2 + 1], -1)).relu()
        others = (embeddings * has_data(seen)[..., None]).sum(-2, keepdim=True) / 8
        return self.out((self.own(embeddings) + self.others(others)).relu())[..., 0]


def has_data(seen: Tensor) -> Tensor:
    return seen[..., 0] > 0


def as_action(log_weights: Tensor) -> np.ndarray:
    """An action of 1 is a log weight of 5. Its second half holds margins, which this link lacks."""
    return torch.cat([log_weights / 5, torch.zeros_like(log_weights)], -1).numpy()


@torch.no_grad()
def play(env: mmlearn.VectorCellEnv, actor: Network, noise: float) -> list[Tensor]:
    """One episode in each cell: the observations, mean actions, actions and rewards, by slot.

    The observations have one more slot, the one at which the episode was cut off.
    """
    (observation, _), steps = env.reset(), []
    for _ in range(SLOTS):
        seen = torch.from_numpy(observation)
        mean = actor(seen)
        action = mean + noise * torch.randn_like(mean)
        observation, reward, *_ = env.step(as_action(action))
        steps.append((seen, mean, action, torch.from_numpy(reward).float()))
    seen, *others = (torch.stack(each) for each in zip(*steps, strict=True))
    return [torch.cat([seen, torch.from_numpy(observation)[None]]), *others]


def advantages(rewards: Tensor, values: Tensor) -> Tensor:
    """Generalised advantage estimation. The last value stands for all that follows the cut."""
    gains = rewards + DISCOUNT * values[1:] - values[:-1]
    for slot in reversed(range(len(gains) - 1)):
        gains[slot] += DISCOUNT * GAE_LAMBDA * gains[slot + 1]
    return gains


def main(rounds: int = 100, drops: int = 96) -> mmlearn.Comparison:
    torch.manual_seed(0)
    # The environment draws from the train split, which shares no drop with the test below.
    # It starts with empty queues, which saves a warm-up in every round.
    env = mmlearn.VectorCellEnv(deadline_cell(SLOTS, 0), CELLS, features=FEATURES, truncate=True)
    env.reset(seed=0)
    actor, critic = Network(), Network()
    optimizer = torch.optim.Adam([*actor.parameters(), *critic.parameters()])

    for done in range(rounds):
        noise = FIRST_NOISE + (LAST_NOISE - FIRST_NOISE) * done / rounds
        optimizer.param_groups[0]["lr"] = LEARNING_RATE * (1 - done / rounds)
        seen, means, actions, rewards = play(env, actor, noise)
        if done % 10 == 0:
            print(f"round {done}: {-rewards.sum(0).mean():.2%} late, with noise", flush=True)

        with torch.no_grad():
            values = critic(seen).sum(-1) / 4
        gains = advantages(rewards / (rewards.std() + 1e-9), values)
        targets, gains = gains + values[:-1], (gains - gains.mean()) / (gains.std() + 1e-9)

        for slots in (part for _ in range(EPOCHS) for part in torch.randperm(SLOTS).chunk(PARTS)):
            # Each user's weight is an action of its own, with a ratio that is clipped by itself.
            before, now = actions[slots] - means[slots], actions[slots] - actor(seen[slots])
            ratio = ((before.square() - now.square()) / (2 * noise**2)).clamp_max(10).exp()
            gain = gains[slots, :, None]
            clipped = torch.minimum(ratio * gain, ratio.clamp(1 - CLIP, 1 + CLIP) * gain)
            error = critic(seen[slots]).sum(-1) / 4 - targets[slots]
            optimizer.zero_grad()
            (error.square().mean() - (clipped * has_data(seen[slots])).sum(-1).mean()).backward()
            optimizer.step()

    @torch.no_grad()
    def agent(observations: np.ndarray) -> np.ndarray:
        return as_action(actor(torch.from_numpy(observations)))

    rivals = {
        "ppo": env.scheduler(agent),
        "mlwdf": mmlearn.Prioritised(baselines.Greedy(), "mlwdf"),
    }
    return mmlearn.compare(rivals, deadline_cell(800, 100), drops=drops, reference="mlwdf")


if __name__ == "__main__":
    torch.set_num_threads(1)
    print(main(*map(int, sys.argv[1:])))
