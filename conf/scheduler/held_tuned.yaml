_target_: mmlearn.Held
slots: null  # for how many slots it keeps its senders; null is tuned
scheduler:
  _target_: baselines.TunedFairness
