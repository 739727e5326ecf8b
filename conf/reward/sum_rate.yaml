# In a cell it stands for the scenario's objective.
_target_: mmlearn.training.rewards.weighted_sum_rate
