_target_: mmlearn.training.losses.Reinforce
entropy_bonus: 0.03
