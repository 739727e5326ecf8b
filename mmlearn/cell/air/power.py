"""The power that the users send with."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from torch import Tensor

from mmlearn.cell.air.base import Air, AirMemory
from mmlearn.cell.metrics.base import Metric
from mmlearn.cell.metrics.rates import UserEnergy
from mmlearn.channels.source import DropSource
from mmlearn.core.drops import FOLLOW, Drops
from mmlearn.core.errors import InputError, require_number
from mmlearn.core.parts import overrides
from mmlearn.core.sending import Sending
from mmlearn.phy.tensors import from_db, power

# No array decodes a user who is weaker than this, whereas P0 in dBm is nearly always below it.
_TARGETS_DB = (-40, 100)


@dataclass(frozen=True, kw_only=True)
class FullPower(Air):
    """Every user sends at its maximum, unless a decision's `power_db` lowers that.

    circuit_power: what a sender's circuits draw, as a share of its maximum, for `user_energy`.
    """

    circuit_power: float = 0.1

    def __post_init__(self) -> None:
        require_number("transmit.circuit_power", self.circuit_power, 0, 1e6)

    @property
    def changes_sendings(self) -> bool:
        return overrides(self, "sent")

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

    This is min(Pmax, P0 + alpha x path loss) of 3GPP TS 38.213. Pilots are sent at that power too,
    so schedulers know the channel at it.

    s is the user's long-term SNR at an antenna at full power: a moving average over `filter_ms`, of
    the power that the other parts of the air leave. So it follows a blockage that lasts. It is the
    plain mean until that much time has passed, and therefore needs no warm-up.
    """

    target_db: float = 3
    alpha: float = 0.7
    filter_ms: float = 100

    def __post_init__(self) -> None:
        super().__post_init__()
        target = "transmit.target_db, which is an SNR in dB and not a power in dBm,"
        require_number(target, self.target_db, *_TARGETS_DB)
        require_number("transmit.alpha", self.alpha, 0, 1)
        require_number("transmit.filter_ms", self.filter_ms, 0, 1e12)

    def check(self, source: DropSource) -> None:
        if why := source.channels.why_users_are_equally_strong():
            raise InputError(f"transmit=open_loop has no near and far users to even out: {why}")

    def before_hearing(self, drops: Drops, memory: AirMemory) -> Drops:
        mean_power = self._filtered_power(drops, memory)
        snr_db = memory.source.system.snr_db + 10 * mean_power.clamp_min(1e-30).log10()
        lowered_db = (self.alpha * (snr_db - self.target_db)).clamp_min(0)
        return drops.attenuated(lowered_db).replace(
            headroom_db=lowered_db,
            mean_power=mean_power * from_db(-lowered_db) if "mean_power" in drops else None,
        )

    def _filtered_power(self, drops: Drops, memory: AirMemory) -> Tensor:
        """[rows, K]: the average so far, with this slot in it."""
        source, drawn = memory.source, memory.drawn
        window = max(1, 1e3 * self.filter_ms / source.system.slot_us)
        stated, gain = drawn.get("mean_power"), _gain_of_the_air(drawn, drops, source)
        if stated is not None and source.channels.drop_count is None:
            # What a model states is free of fading, and true of every slot.
            measured = gain * stated
        else:
            measured = gain * _power_at_an_antenna(memory)
            if stated is not None and "power" not in memory:
                # A recording states only its average, which may hide a blockage. That is a start.
                memory["power"], memory["slots"] = gain * stated, window
        memory["slots"] = min(memory.get("slots", 0) + 1, window)
        memory["power"] = memory.get("power", measured).lerp(measured, 1 / memory["slots"])
        return memory["power"]


def _gain_of_the_air(drawn: Drops, drops: Drops, source: DropSource) -> Tensor | float:
    """[rows, K]: the factor by which the earlier parts of the air changed each user's power."""
    if drops.shares_field("channel", drawn):
        return 1.0
    before, after = (_mean_power(each.channel, source) for each in (drawn, drops))
    return (after / before).where(before > 0, 1)


def _power_at_an_antenna(memory: AirMemory) -> Tensor:
    """[rows, K]: in this slot and before the air, as the mean over all the beams."""
    source, drawn = memory.source, memory.drawn
    if source.channels.combined or source.seen_system.rf_chains == source.system.antennas:
        return _mean_power(drawn.channel, source)
    if "beamspace" not in drawn:
        drawn = replace(source, beams=FOLLOW).draw(memory.numbers, memory.split, drawn.slot)
        return _mean_power(drawn.channel, source)
    return _mean_power(drawn.beamspace, source)


def _mean_power(channel: Tensor, source: DropSource) -> Tensor:
    """[rows, K]: the mean of |channel [rows, K, beams]|^2 over the beams and a drop's band."""
    band = source.system.subcarriers
    return power(channel).unflatten(0, (-1, band)).mean((1, 3)).repeat_interleave(band, 0)
