# @package _global_
# The size of the candidate set at each step.
drops: 400
scheduler:
  names: [mbas, sus, chordal, css, greedy]
plot:
  name: candidates
  kind: candidates
