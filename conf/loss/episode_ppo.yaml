_target_: mmlearn.EpisodePPO
epochs: 3  # passes through all the slots of an episode
parts: 8  # updates in each pass
clip: 0.2  # a probability gains nothing by moving further than this share
discount: 0.95
gae_lambda: 0.6  # 0 trusts the critic after one slot, and 1 never does
entropy_bonus: 0.0  # for unlikely picks, which keeps a long run exploring
repeats: 1  # plays of each drop; with more, a choice is judged against the other plays
noise_decay: 0.988  # of the policy's noise, at each step
least_noise: 0.4
