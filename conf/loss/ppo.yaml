_target_: mmlearn.PPO
entropy_bonus: 0.03
value_weight: 0.5  # of the error of the critic
updates: 4  # from each batch
clip: 0.2  # a probability gains nothing by moving further than this share
