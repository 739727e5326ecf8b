"""Random beamforming, after Sharif and Hassibi (2005) as Choi, Lee and Evans describe it."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from baselines._selection import beam_channel
from mmlearn import Choices, Drops, InputError, Scheduler, System
from mmlearn.core.errors import require_integer, require_tuned
from mmlearn.phy.tensors import power, take_beams


@dataclass
class RandomBeamforming(Scheduler):
    """Each beam takes the user with the best SINR on it, the best pair first, until S are served.

    SINR_kn = rho |h_kn|^2 / (1 + rho sum_{m != n} |h_km|^2) over `active_beams` of the N beams,
    drawn at random. The textbook form has S active beams.

    For example:

        users = RandomBeamforming(active_beams=4)(drops, system)  # int64 [drops, S]
    """

    active_beams: int | None = None

    def __post_init__(self) -> None:
        if self.active_beams is not None:
            require_integer("scheduler.active_beams", self.active_beams)

    def tuning_grid(self, drops: Drops, system: System) -> dict[str, Sequence[float]]:
        if self.active_beams is not None:
            return {}
        spare = system.rf_chains - system.scheduled
        counts = sorted({system.scheduled + spare * i // 8 for i in (0, 1, 2, 4, 8)})
        return {"active_beams": Choices(counts, limits=(system.scheduled, system.rf_chains))}

    def obstacle(self, drops: Drops, system: System) -> str | None:
        if self.active_beams and not system.scheduled <= self.active_beams <= system.rf_chains:
            raise InputError(
                "scheduler.active_beams must lie between system.scheduled and system.rf_chains"
            )
        return super().obstacle(drops, system)

    def schedule(self, drops: Drops, system: System) -> Tensor:
        active = require_tuned("active_beams", self.active_beams)
        beams = drops.uniform(system.rf_chains).topk(active).indices
        gains = take_beams(power(beam_channel(drops, system)) * system.snr, beams)
        sinr = gains / (1 + (gains.sum(-1, keepdim=True) - gains))
        users = []
        for _ in range(system.scheduled):
            pair = sinr.flatten(1).argmax(1)
            users.append(pair // active)
            sinr.scatter_(1, users[-1][:, None, None].expand(-1, 1, active), -1)
            sinr.scatter_(2, (pair % active)[:, None, None].expand(-1, system.users, 1), -1)
        return torch.stack(users, 1)
