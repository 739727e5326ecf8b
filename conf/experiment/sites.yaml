# @package _global_
# What neighbours cost a cell with a real link, and what wins it back, one change at a time.
defaults:
  - override /channel: sites
  - override /beams: follow
  - override /csi: pilots
  - override /link: robust
  - override /fairness: proportional
  - override /transmit: open_loop

system: {antennas: 32, rf_chains: 8, users: 16, scheduled: 4, bandwidth_hz: 1.0e+8}
channel:
  speed_kmh: 3
drops: 6
slots: 400
reference: proportional_fair_tuned
scheduler:
  names: [proportional_fair_tuned]
variants:
  Receivers / no neighbours, ZF: [transmit=full, channel.neighbours=false]
  Receivers / ZF: [transmit=full]
  Receivers / MMSE: [transmit=full, receiver=mmse]
  Receivers / IRC: [transmit=full, receiver=irc]
  Receivers / IRC, power control: [receiver=irc]
  'HARQ / ':
    - receiver=irc
    - link.harq_attempts=4
    - scheduler.names=[proportional_fair_tuned,held_tuned,index_tuned,pointer]
  'Files / ':
    - receiver=irc
    - link.harq_attempts=4
    - fairness=none
    - traffic=files
    - traffic.rate_mbps=40
    - traffic.megabytes=0.1
    - slots=360
    - settling_slots=120
    - scheduler.names=[proportional_fair_tuned,held_tuned,index_tuned,pointer]
  'Packets / ':
    - receiver=irc
    - link.harq_attempts=4
    - fairness=none
    - traffic=packets
    - traffic.rate_mbps=45
    - slots=240
    - settling_slots=64
    - scheduler.names=[proportional_fair_tuned,held_tuned,index_tuned,pointer]
plot:
  name: sites
  kind: goodput_cdf
  figures: [goodput, rate_p5]
