_target_: mmlearn.FullPower
circuit_power: 0.1  # what a sender's circuits draw, as a share of its maximum power
