"""The scheduler that goes by the formula alone."""

from torch import Tensor

from mmlearn.core.drops import Drops
from mmlearn.core.errors import (
    require_boolean,
)
from mmlearn.core.system import System
from mmlearn.policy.decoding import decode
from mmlearn.policy.formula import FormulaPolicy
from mmlearn.policy.inputs import policy_inputs
from mmlearn.policy.reading import ReadsCSI, policy_batch_size


class Formula(ReadsCSI):
    """No network: the highest estimated gain at each step, while it is positive.

    varied: shortlist as the pointer does, and not by single-user rates alone.
    """

    def __init__(self, csi: str = "perfect", *, varied: bool = False) -> None:
        require_boolean("scheduler.varied", varied)
        self._read(csi)
        self._policy = FormulaPolicy(varied)

    def batch_size(self, system: System) -> int:
        return policy_batch_size(system)

    def schedule(self, drops: Drops, system: System) -> Tensor:
        return decode(self._policy, policy_inputs(drops, system, self._csi)).users[:, 0]
