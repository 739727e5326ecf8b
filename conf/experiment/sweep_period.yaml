# @package _global_
# Frequent sweeps cost symbols, and rare ones leave the estimates stale.
defaults:
  - mobility
  - override /traffic: packets
  - _self_

drops: 8
traffic: {rate_mbps: 20, per_second: 800}  # short packets, so that sweeps are most of what is heard
reference: mlwdf
scheduler:
  names: [mlwdf]
  dominant_beams: null
sweep:
  key: csi.period
  values: [10, 20, 40, 80, 160]
variants:
  1 km/h: [channel.speed_kmh=1]
  3 km/h: [channel.speed_kmh=3]
plot:
  name: sweep_period
  figures: [late_share, block_error_rate]
