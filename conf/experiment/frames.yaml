# @package _global_
# Late video frames against the load, on a hybrid array whose beams follow the users.
defaults:
  - small_cell
  - override /beams: follow
  - override /csi: pilots
  - override /link: robust
  - override /traffic: frames
  - _self_

system: {antennas: 64, rf_chains: 16}
slots: 1600
settling_slots: 800  # near the limit of the cell, queues take several frames to build up
reference: index_tuned
scheduler:
  names: [proportional_fair, max_weight, mlwdf, exp_rule, earliest_deadline, index_tuned, pointer]
sweep:
  key: traffic.rate_mbps
  values: [34, 40]
plot:
  name: frames
  figures: [late_share, delay_p95_ms]
