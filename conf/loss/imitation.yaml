_target_: mmlearn.training.losses.Imitation
entropy_bonus: 0
