_target_: mmlearn.Revised
scheduler: {_target_: mmlearn.Tuned, scheduler: baselines.CSS}
revisions: null  # the most places to reopen; null is enough to settle
