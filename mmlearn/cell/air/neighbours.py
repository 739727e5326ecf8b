"""The other cells of a layout, whose senders are each cell's interferers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, cast

from mmlearn.cell.air.base import Air, AirMemory
from mmlearn.cell.air.meter import KEPT, Meter
from mmlearn.cell.metrics.base import Metric
from mmlearn.cell.metrics.rates import InterferenceRise
from mmlearn.channels.sites.channels import Sites
from mmlearn.channels.sites.links import CrossLinks
from mmlearn.channels.source import DropSource
from mmlearn.core.errors import InputError
from mmlearn.core.fields import Field
from mmlearn.core.sending import Sending
from mmlearn.core.system import System

_ON_BEAMS = Field("interference_db", "the interference on each beam", per_user=False, shape="M")
USER_INTERFERENCE = Field("user_interference_db", "the interference that each user last met")


@dataclass(frozen=True)
class Neighbours(Air):
    """A scenario with `channel=sites` adds it after all other parts, when the powers are final.

    Only `sent` knows the other cells. The link and the schedulers get what the `Meter` measured.
    delay: how many slots later a measurement can first be used.
    """

    delay: int = 1

    def check(self, source: DropSource) -> None:
        if not isinstance(source.channels, Sites):
            raise InputError(
                f"{type(source.channels).__name__}.hears_other_cells is true, but only "
                "mmlearn.Sites has channels between cells: subclass that"
            )

    def declared_metrics(self) -> Sequence[Metric]:
        return [InterferenceRise()]

    def warm_up_slots(self, system: System) -> int:
        """The meter starts empty, and is full once its last measurement has arrived.

        This holds under any link, since every scheduler may read what the meter measured.
        """
        return KEPT + self.delay

    def offered_fields(self, memory: dict[Any, Any], system: System) -> Mapping[Field | str, Any]:
        meter = self._meter(cast(AirMemory, memory))
        return {_ON_BEAMS: meter.mean_on_beams_db, USER_INTERFERENCE: meter.latest_of_users_db}

    def sent(self, sending: Sending, memory: AirMemory) -> Sending:
        source = memory.source
        if "links" not in memory:
            keys = source.drop_keys(memory.numbers, memory.split)
            sites = cast(Sites, source.channels)
            memory["links"] = CrossLinks(sites, source.system, keys, source.dtype)
        senders, power = sending.users[:, 0].cpu(), sending.power[:, 0].cpu()
        interferers = memory["links"].interferers(senders, power, sending.drops.slot)
        sending = sending.with_interferers_on_beams(interferers.to(sending.channel)[:, None])
        self._meter(memory).measure(sending)
        return sending

    def expected(self, sending: Sending, memory: AirMemory) -> Sending:
        return sending.with_noise_rise_db(self._meter(memory).foresee(sending)[:, None])

    def _meter(self, memory: AirMemory) -> Meter:
        if "meter" not in memory:
            memory["meter"] = Meter(memory.source, memory.drop_count, self.delay)
        return memory["meter"]
