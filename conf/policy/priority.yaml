_target_: mmlearn.PriorityNetwork
width: 48
fields: null  # the fields of your own parts that it reads; null is all that the scenario has
from_index: false  # true learns a correction to the index, and false starts from scratch
overlaps: true  # whether it sees which users are in each other's way
noise: 1.0  # on its log weights, when training begins
