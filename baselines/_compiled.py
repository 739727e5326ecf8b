"""What the schedulers that have a kernel share."""

import numpy as np
from torch import Tensor

from mmlearn import Drops, Scheduler, System
from mmlearn.core.parts import is_built_in

# A kernel works drop by drop, so a large batch costs no memory, and gives threads enough to share.
_ROWS_ON_A_KERNEL = 256


class KernelScheduler(Scheduler):
    def _rows_at_once(self, drops: Drops, system: System) -> int:
        if is_built_in(self.batch_size) and self.backend_for(drops, system) == "compiled":
            return _ROWS_ON_A_KERNEL
        return super()._rows_at_once(drops, system)


def kernel_weights(drops: Drops) -> Tensor | np.ndarray:
    """float32 [drops, K], or [drops, 0] where users have no weights."""
    weights = drops.get("weights")
    return np.empty((len(drops), 0), np.float32) if weights is None else weights.float()
