# @package _global_
# Frequent beam sweeps cost symbols, and rare ones leave the estimates stale.
defaults:
  - mobility
  - override /traffic: packets
  - _self_

drops: 48
# A rare packet with a short budget is sent on what the beam sweeps have heard, and little else.
traffic: {rate_mbps: 12, per_second: 100, budget_ms: 0.75}
reference: mlwdf
scheduler:
  names: [mlwdf]
  dominant_beams: null
sweep:
  key: csi.period
  values: [8, 14, 20, 40, 80]
plot:
  name: sweep_period
  figures: [late_share, block_error_rate]
