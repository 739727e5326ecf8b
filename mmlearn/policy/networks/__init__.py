"""The networks that come with mmlearn, which a checkpoint can name without further help."""

from mmlearn.compat.cell_network import CellNetwork
from mmlearn.compat.formula_pointer import FormulaPointer
from mmlearn.policy.base import Policy
from mmlearn.policy.networks.attention_model import AttentionModel
from mmlearn.policy.networks.lstm_pointer import LSTMPointer
from mmlearn.policy.networks.over_time import PointerOverTime
from mmlearn.policy.networks.pointer.network import PointerNetwork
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
