_target_: mmlearn.Mixed
classes:  # the first users are of the first class, whose objective is the cell's; null removes one
  video: {_target_: mmlearn.Frames, rate_mbps: 30, budget_ms: 10, per_second: 60}
  bulk: {_target_: mmlearn.FullBuffer}
shares: null  # a number for each class, such as [3,1]; null is equal shares
