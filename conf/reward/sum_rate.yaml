# In a cell it stands for the scenario's objective.
_target_: mmlearn.weighted_sum_rate
