_target_: mmlearn.Held
slots: null  # for how many slots it keeps its senders; null is tuned
scheduler:  # or any other
  _target_: mmlearn.Prioritised
  priority: proportional_fair
  scheduler: baselines.Greedy
