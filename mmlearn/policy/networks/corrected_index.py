"""`policy.from_index`: a priority network that only corrects an index with fixed constants.

The shipped weights `priority` need it.
"""

from torch import Tensor

from mmlearn.core.drops import Drops
from mmlearn.core.system import System
from mmlearn.scheduling.index import Constants, Steering, steering

# Trained weights depend on these constants.
_STALE_FULL_BUFFERS = Constants(backoff_db=3, distrust=0.55, wariness=0.1, realism=0.2)
_FILES = Constants(slowness=-0.5, brevity=0.35, backoff_db=4, distrust=0.55)
_STALE_DEADLINES = Constants(
    slowness=0.9, urgency=1.1, patience=1.05, distrust=0.4, backoff_db=4, wariness=0.2
)
_DEADLINES = Constants(
    opportunism=-1.7, urgency=1.4, brevity=-0.4, pressure=0.35, crowding=0.025, hope=1.1
)
_LEAST_SAY = 0.02


def corrected_index(action: Tensor, drops: Drops, system: System) -> Steering:
    """The index's steering, with a network's outputs [drops, K] added to its log weights."""
    rule = steering(drops, system, _constants(drops))
    return rule._replace(log_weight=rule.log_weight + _correction(action, drops))


def _correction(action: Tensor, drops: Drops) -> Tensor:
    """What is added to the index's log weights.

    With full buffers and a well-known channel, the index is close to the best that can be done in
    the long run. A short episode would teach the network to give that up for fairness in the short
    run. So there its say is bounded by the square of the users' mean staleness.
    """
    if "backlog" in drops:
        return action
    staleness = drops.staleness.mean(1, keepdim=True) if "staleness" in drops else 0
    return action.tanh() * (_LEAST_SAY + staleness**2)


def _constants(drops: Drops) -> Constants:
    if "backlog" not in drops:
        constants = _STALE_FULL_BUFFERS if "age" in drops else Constants(backoff_db=1.5)
        return constants._replace(fairness=float("weights" in drops))
    if "slots_left" not in drops:
        return _FILES
    return _STALE_DEADLINES if "age" in drops else _DEADLINES
