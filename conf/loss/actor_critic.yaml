_target_: mmlearn.ActorCritic
entropy_bonus: 0.03
value_weight: 0.5  # of the error of the critic
