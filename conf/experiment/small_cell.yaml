# @package _global_
# A small cell over time: every antenna has an RF chain, and one user in five moves fast.
defaults:
  - override /csi: sounded
  - override /link: mcs
  - override /fairness: proportional

system: {antennas: 32, rf_chains: 32, users: 64, scheduled: 8, bandwidth_hz: 1.0e+8}
channel:
  speed_kmh: [3, 3, 3, 3, 30]
drops: 16
slots: 1000
reference: index_tuned
scheduler:
  names: [proportional_fair, index_tuned, pointer]
plot:
  name: small_cell
