_target_: mmlearn.training.hindsight.Hindsight
updates: 12  # from each episode
