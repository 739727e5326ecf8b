# @package _global_
# Late packets against the load, in a small cell with exact knowledge. Only scheduling counts here.
defaults:
  - override /traffic: packets

system: {antennas: 16, rf_chains: 16, users: 16, scheduled: 4, bandwidth_hz: 1.0e+8}
channel: {speed_kmh: 3, snr_spread_db: 20}
drops: 96
tuning_drops: 32  # few packets are late, so 4 drops would say little
slots: 800
settling_slots: 100
reference: mlwdf
scheduler:
  names: [max_weight, mlwdf, exp_rule, earliest_deadline, index_tuned, pointer]
sweep:
  key: traffic.rate_mbps
  values: [70, 80]
plot:
  name: deadlines
  figures: [late_share, difference]
