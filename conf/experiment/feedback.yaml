# @package _global_
# Sum rate against the bits that each user feeds back.
defaults:
  - override /csi: cqi

drops: 3000  # the gap to greedy is a few hundredths
scheduler:
  names: [mbas, sus, css, greedy, formula, pointer]
sweep:
  key: csi.reported_beams
  values: [1, 2, 3, 4, 6, 8]
plot:
  name: feedback
  x: feedback_bits
