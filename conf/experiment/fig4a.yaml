# @package _global_
# Figure 4a: Propositions 1 and 2 beside simulation. A 1% check at -10 dB takes this many drops.
drops: 3000
system:
  rf_chains: 128
channel:
  mean_paths: 0
scheduler:
  names: [chordal]
sweep:
  key: system.snr_db
  values: [-10, -5, 0, 5, 10, 15, 20]
variants:
  aligned: [channel.aligned=true]
  arbitrary: [channel.aligned=false]
plot:
  name: fig4a
  figures: [sum_rate]
  theory: [proposition1, proposition2]
