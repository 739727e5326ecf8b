"""The power that the users send with."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from mmlearn.cell.air.base import Air, AirMemory
from mmlearn.cell.metrics.base import Metric
from mmlearn.cell.metrics.rates import UserEnergy
from mmlearn.core.drops import Drops
from mmlearn.core.errors import require_number
from mmlearn.core.sending import Sending


@dataclass(frozen=True, kw_only=True)
class FullPower(Air):
    """Every user sends at its maximum, unless a decision's `power_db` lowers that.

    circuit_power: what a sender's circuits draw, as a share of its maximum, for `user_energy`.
    """

    circuit_power: float = 0.1

    def __post_init__(self) -> None:
        require_number("transmit.circuit_power", self.circuit_power, 0, 1e6)

    def declared_metrics(self) -> Sequence[Metric]:
        return [UserEnergy(self.circuit_power)]

    def sent(self, sending: Sending, memory: AirMemory) -> Sending:
        return _with_chosen_power(sending)

    def expected(self, sending: Sending, memory: AirMemory) -> Sending:
        return _with_chosen_power(sending)


def _with_chosen_power(sending: Sending) -> Sending:
    if "power_db" not in sending.outputs:
        return sending
    by_user = sending.outputs.get("power_db", sending.power.new_zeros(sending.system.users))
    return sending.with_power_db(sending.of_senders(by_user))


@dataclass(frozen=True, kw_only=True)
class OpenLoop(FullPower):
    """Fractional power control: a user sends at min(0, alpha (target_db - s)) dB of its maximum.

    s is its long-term SNR at an antenna at full power. This is min(Pmax, P0 + alpha x path loss) of
    3GPP TS 38.213. Pilots are sent at that power too, so schedulers know the channel at it.
    """

    target_db: float = 3
    alpha: float = 0.7

    def __post_init__(self) -> None:
        super().__post_init__()
        require_number("transmit.target_db", self.target_db, -100, 100)
        require_number("transmit.alpha", self.alpha, 0, 1)

    def before_hearing(self, drops: Drops, memory: AirMemory) -> Drops:
        stated = drops.get("mean_power")
        if stated is None and "mean_power" not in memory:
            memory["mean_power"] = _power_of_the_first_slot(memory)
        mean_power = memory["mean_power"] if stated is None else stated
        snr_db = memory.source.system.snr_db + 10 * mean_power.clamp_min(1e-30).log10()
        lowered_db = (self.alpha * (snr_db - self.target_db)).clamp_min(0)
        return drops.attenuated(lowered_db).replace(
            headroom_db=lowered_db,
            mean_power=None if stated is None else stated * 10 ** (-lowered_db / 10),
        )


def _power_of_the_first_slot(memory: AirMemory) -> Tensor:
    """[rows, K]: for channels that state no long-term power, the mean over antennas and band."""
    source = memory.source
    on_all_beams = source if source.channels.combined else replace(source, beams="follow")
    channel = on_all_beams.draw(memory.numbers, memory.split).channel
    band = source.system.subcarriers
    by_drop = torch.view_as_real(channel).square().sum(-1).unflatten(0, (-1, band)).mean((1, 3))
    return by_drop.repeat_interleave(band, 0)
