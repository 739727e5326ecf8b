# @package _global_
# Figure 3b: sum rate against bits, with a chain for every antenna.
defaults: [fig2a, _self_]

system:
  rf_chains: 128
sweep:
  key: system.bits
  values: [1, 2, 3, 4, 5, 6, 7, 8]
plot:
  name: fig3b
