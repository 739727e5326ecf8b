"""The networks that come with mmlearn, which a checkpoint can name without further help."""

from mmlearn.policy.base import Policy
from mmlearn.policy.networks.attention_model import AttentionModel
from mmlearn.policy.networks.for_old_checkpoints.cell import CellNetwork
from mmlearn.policy.networks.for_old_checkpoints.formula_pointer import FormulaPointer
from mmlearn.policy.networks.lstm_pointer import LSTMPointer
from mmlearn.policy.networks.over_time import PointerOverTime
from mmlearn.policy.networks.pointer import PointerNetwork
from mmlearn.policy.networks.priority import PriorityNetwork

BUILT_IN: tuple[type[Policy], ...] = (
    PointerOverTime,
    PriorityNetwork,
    PointerNetwork,
    FormulaPointer,
    LSTMPointer,
    AttentionModel,
    CellNetwork,
)
