_target_: mmlearn.policy.networks.cell.CellNetwork
width: 64
exploration: 0.1  # the noise on the log weights, in training
