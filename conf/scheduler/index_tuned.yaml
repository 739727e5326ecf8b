_target_: baselines.Index
# Each null is tuned, where it matters in the scenario. mmlearn/scheduling/index.py has the formulas.
fairness: null
slowness: null
urgency: null
brevity: null
patience: null
opportunism: null
pressure: null
crowding: null
hope: null
background: null
background_fairness: null
distrust: null
wariness: null
realism: null
shrink: null
backoff_db: null
margin_db: null
stale_margin_db: null
outer_loop: null
power_price: null  # 0 sends at full power; tried only where the objective may reward less
power_db: null  # unless 0, one power for all in place of priced ones; tried with the price
power_ease: null
power_focus: null
sender_bonus: null  # for those who delivered in the last slot; tried only with full buffers
recent_fairness: null
hearings: 8  # how many the forecast is made from; 1 keeps the last estimate
