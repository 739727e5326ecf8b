# @package _global_
# Frequent sweeps cost symbols, and rare ones leave the estimates stale.
defaults:
  - mobility
  - _self_

drops: 8
reference: proportional_fair
scheduler:
  names: [proportional_fair]
  dominant_beams: null
sweep:
  key: csi.period
  values: [5, 10, 20, 40, 80, 160, 320]
variants:
  3 km/h: [channel.speed_kmh=3]
  30 km/h: [channel.speed_kmh=30]
plot:
  name: sweep_period
  figures: [geometric_throughput, block_error_rate]
