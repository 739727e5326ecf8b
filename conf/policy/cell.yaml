_target_: mmlearn.policy.networks.cell.CellNetwork
width: 64
