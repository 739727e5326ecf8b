"""A small network that learns among neighbours by an evolution strategy.

One pick hardly shows in the reward of 21 cells, so a policy gradient has little to go by. Here all
cells try the same change of the weights for a whole drop. Its effect on the neighbours then shows.
"""

from dataclasses import replace

import torch

import mmlearn
from baselines import Greedy, Index

SYSTEM = mmlearn.System(antennas=32, rf_chains=8, users=16, scheduled=4, bandwidth_hz=1e8)
SCENARIO = mmlearn.Scenario(
    mmlearn.DropSource(SYSTEM, mmlearn.Sites(speed_kmh=3), beams="follow"),
    mmlearn.PilotCSI(),
    mmlearn.ProportionalFair(),
    link=mmlearn.RobustLink(),
    transmit=mmlearn.OpenLoop(),
    slots=320,
)
FEATURES = 9


class Steered(mmlearn.Scheduler):
    """Greedy, steered by one linear layer. With weights of zero it is proportional fairness.

    weights: [FEATURES, 3]. The layer gives each user a log weight, a further one that counts only
    if the user sent in the last slot, and a gain for its channel.
    """

    needs = (
        *("channel", "staleness", "user_interference_db"),
        *("delivered", "throughput", "served_rate", "failures"),
    )

    def __init__(self, weights: torch.Tensor) -> None:
        self.weights = weights

    def schedule(self, drops: mmlearn.Drops, system: mmlearn.System) -> torch.Tensor:
        # The mean over the slots so far, and later over the last 300 or so.
        mean = drops.memory.get("mean", torch.ones_like(drops.delivered))
        drops.memory["mean"] = mean.lerp(drops.delivered, 1 / min(drops.slot + 2, 300))
        log_mean = drops.memory["mean"].clamp_min(1e-3).log()
        alone = (system.snr * drops.channel.abs().square().sum(-1)).log1p()
        by_user = [
            log_mean,
            drops.throughput.clamp_min(0.01).log(),
            alone.clamp_min(0.1).log(),
            drops.served_rate.clamp_min(0.1).log(),
            drops.delivered / 2,
            drops.failures.clamp_max(6) / 2,
            2 * drops.staleness,
            drops.user_interference_db / 10,
        ]
        features = torch.stack(by_user, -1)
        features = features - features.mean(1, keepdim=True)
        features = torch.cat([features, torch.ones_like(features[..., :1])], -1)
        of_anyone, of_a_sender, log_gain = (features @ self.weights.to(features)).unbind(-1)

        log_weight = of_anyone + drops.memory.get("sent", 0) * of_a_sender - log_mean
        channel = drops.channel * log_gain.exp()[..., None]
        users = Greedy()(mmlearn.Drops(channel=channel, weights=log_weight.softmax(1)), system)
        everyone = torch.arange(system.users, device=users.device)
        drops.memory["sent"] = (users[..., None] == everyone).any(1)
        return users


def merits(
    schedulers: list[mmlearn.Scheduler], scenario: mmlearn.Scenario, drop: int
) -> torch.Tensor:
    """[schedulers]: the objective of each on one layout of the train split."""
    cell = mmlearn.Cell(scenario, [drop], "train", copies=len(schedulers))
    known = cell.reset_all()
    while not cell.done:
        pairs = zip(schedulers, known, strict=True)
        known, _ = cell.step_all([each.decide(own, cell.system) for each, own in pairs])
    return cell.merit_so_far()[:, 0].float()


def evolve(scenario: mmlearn.Scenario, steps: int = 24, pairs: int = 8) -> Steered:
    """Each step tries random changes and their opposites, and moves towards the better ones."""
    generator = torch.Generator().manual_seed(scenario.source.seed)
    weights = torch.zeros(FEATURES, 3)
    for step in range(steps):
        changes = 0.05 * torch.randn(pairs, FEATURES, 3, generator=generator)
        tried = [Steered(weights + change) for change in (*changes, *-changes)]
        with_change, with_opposite = merits(tried, scenario, step).chunk(2)
        leads = torch.nn.functional.normalize(with_change - with_opposite, dim=0)
        pace = 0.4 * (1 - 0.8 * step / steps)
        weights = weights + pace * (leads[:, None, None] * changes).sum(0)
    return Steered(weights)


if __name__ == "__main__":
    rivals = {
        "held": mmlearn.Held(mmlearn.Prioritised(Greedy())),
        "index": Index(),
        "evolved": evolve(SCENARIO),
    }
    for slots in (320, 1280):
        print(mmlearn.compare(rivals, replace(SCENARIO, slots=slots), drops=8, reference="held"))
