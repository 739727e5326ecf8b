# @package _global_
# The shipped pointer over time, fitted to the cells of experiment=sites under IRC and HARQ.
defaults:
  - evolution
  - override /channel: sites
  - override /beams: follow
  - override /receiver: irc
  - override /csi: pilots
  - override /link: robust
  - override /fairness: proportional
  - override /transmit: open_loop
  - _self_

system: {antennas: 32, rf_chains: 8, users: 16, scheduled: 4, bandwidth_hz: 1.0e+8}
channel: {speed_kmh: 3}
link: {harq_attempts: 4}
slots: 200
settling_slots: 60
references: []

trainer: {max_steps: 40, drops_per_step: 1, validate_every: 10, validation_episodes: 1}
