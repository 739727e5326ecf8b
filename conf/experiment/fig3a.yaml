# @package _global_
# Figure 3a: sum rate against RF chains.
defaults: [fig2a, _self_]

sweep:
  key: system.rf_chains
  values: [16, 24, 32, 48, 64, 96, 128]
plot:
  name: fig3a
