# @package _global_
# What neighbours cost a cell with a real link, and what wins it back, one change at a time.
defaults:
  - override /channel: sites
  - override /beams: follow
  - override /csi: pilots
  - override /link: robust
  - override /fairness: proportional
  - override /transmit: open_loop

system: {antennas: 64, rf_chains: 16, users: 32, scheduled: 8, bandwidth_hz: 1.0e+8}
channel:
  speed_kmh: 3
drops: 6
slots: 480
reference: proportional_fair
scheduler:
  names: [proportional_fair]
variants:
  alone: [transmit=full, channel.neighbours=false]
  among neighbours: [transmit=full]
  with power control: ['scheduler.names=[proportional_fair,held]']
  with power control and HARQ:
    - link.harq_attempts=4
    - scheduler.names=[proportional_fair,held,index_tuned]
plot:
  name: sites
  figures: [goodput, geometric_throughput]
