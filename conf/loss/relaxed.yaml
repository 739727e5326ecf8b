_target_: mmlearn.training.losses.Relaxed
entropy_bonus: 0.03
temperature: 1
