# @package _global_
# Perceived throughput against the load, on a hybrid array whose beams follow the users.
defaults:
  - small_cell
  - override /beams: follow
  - override /csi: pilots
  - override /link: robust
  - override /traffic: files
  - _self_

system: {antennas: 64, rf_chains: 16, bandwidth_hz: 4.0e+8}
slots: 600
reference: index_tuned
scheduler:
  names: [proportional_fair, max_weight, mlwdf, index_tuned, pointer]
sweep:
  key: traffic.rate_mbps
  values: [60, 110]
plot:
  name: files
  figures: [perceived_mbps, delay_p95_ms]
