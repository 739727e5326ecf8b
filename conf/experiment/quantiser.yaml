# @package _global_
# AQNM beside a Lloyd-Max quantiser, and the bit error rate of 16-QAM through it.
drops: 100
scheduler:
  names: [random, rbf, mbas, sus, chordal, css, greedy, swap, formula, pointer, pointer_search]
sweep:
  key: system.bits
  values: [1, 2, 3, 4]
variants:
  AQNM: [scoring=aqnm]
  Lloyd-Max: [scoring=symbols]
plot:
  name: quantiser
