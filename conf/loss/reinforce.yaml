_target_: mmlearn.training.losses.Reinforce
entropy_bonus: 0.15  # falls linearly to zero
