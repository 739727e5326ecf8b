_target_: mmlearn.training.credit.UserCredit
updates: 6  # from each episode
weight_share: 1  # 0 learns the margins alone
