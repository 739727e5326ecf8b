# @package _global_
# Figure 2b: sum rate against SNR, with 8 mean paths.
defaults: [fig2a, _self_]

channel:
  mean_paths: 8
plot:
  name: fig2b
