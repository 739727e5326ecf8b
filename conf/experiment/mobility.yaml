# @package _global_
# Goodput against the users' speed, on a hybrid array whose beams follow the users.
defaults:
  - small_cell
  - override /beams: follow
  - override /csi: pilots
  - override /link: robust
  - _self_

system: {antennas: 64, rf_chains: 16}
channel:
  speed_kmh: 3
slots: 350
reference: proportional_fair_tuned
scheduler:
  names: [mbas, sus, css, proportional_fair, proportional_fair_tuned, index_tuned, pointer]
  dominant_beams: 2
sweep:
  key: channel.speed_kmh
  values: [0, 3, 10, 30]
plot:
  name: mobility
  figures: [goodput, geometric_throughput, block_error_rate, difference]
