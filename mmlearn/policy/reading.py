"""What the schedulers that decode a policy share."""

import copy
from typing import Self

from mmlearn.cell.scenario import Scenario
from mmlearn.core.drops import Drops
from mmlearn.core.errors import (
    require_choice,
)
from mmlearn.core.parts import is_built_in
from mmlearn.core.system import System
from mmlearn.policy.inputs import NEEDS, USES, reading_of
from mmlearn.scheduling.scheduler import Scheduler
from mmlearn.search.candidates import shortlist_size


def policy_batch_size(system: System, samples: int = 1) -> int:
    """Samples share their drop's channels, so each weighs about half a drop in the cache."""
    return max(1, 2 * 24_576 // (shortlist_size(system) * (1 + samples)))


class ReadsCSI(Scheduler):
    """`csi` is a key of `NEEDS`. Any other name stands for the scenario's own CSI."""

    needs: tuple[str, ...] = ()
    uses: tuple[str, ...] = USES
    _csi: str

    def _read(self, csi: str) -> None:
        self._csi = csi
        self.needs = tuple(dict.fromkeys((*NEEDS.get(csi, NEEDS["perfect"]), *type(self).needs)))

    def adapted_to(self, scenario: Scenario) -> Self:
        adapted: Self = copy.copy(self)
        if self._csi not in NEEDS and (
            self._csi == scenario.csi.name or not is_built_in(scenario.csi)
        ):
            adapted._read(reading_of(scenario))
        return adapted

    def obstacle(self, drops: Drops, system: System) -> str | None:
        if self._csi not in NEEDS:
            require_choice("csi", self._csi, NEEDS)
        return super().obstacle(drops, system)
