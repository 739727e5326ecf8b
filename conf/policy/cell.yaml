_target_: mmlearn.CellNetwork
width: 64
