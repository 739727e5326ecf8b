# @package _global_
# Sum rate against the estimation error.
defaults:
  - override /csi: noisy

drops: 500
scheduler:
  names: [mbas, sus, css, greedy, formula, pointer]
sweep:
  key: csi.error_db
  values: [-20, -10, -5, 0, 5]
variants:
  raw estimate: []
  denoised: [csi.denoise=true]
plot:
  name: noisy
