# @package _global_
# The distribution of a scheduled user's rate.
drops: 400
scheduler:
  names: [random, mbas, sus, chordal, css, greedy, pointer]
plot:
  name: rate_cdf
  kind: rate_cdf
