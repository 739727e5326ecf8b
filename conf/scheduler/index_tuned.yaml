_target_: baselines.Index
# Each null is tuned, where it matters in the scenario. docs/cells.md has the formulas.
fairness: null
slowness: null
urgency: null
brevity: null
patience: null
distrust: null
shrink: null
backoff_db: null
margin_db: null
stale_margin_db: null
luck_margin: null
outer_loop: null
wariness: null
failure_margin_db: null
foresight: null
