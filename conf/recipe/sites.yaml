# @package _global_
# The pointer over time, fitted to the cells of experiment=sites with IRC and HARQ, on two cores.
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
slots: 500
settling_slots: 100
references: []

loss: {population: 20, workers: 2}
trainer: {max_steps: 48, drops_per_step: 1, validate_every: 8, validation_episodes: 2}
