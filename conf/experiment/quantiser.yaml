# @package _global_
# AQNM beside a Lloyd-Max quantiser, with Gaussian symbols.
drops: 100
scheduler:
  names: [random, rbf, mbas, sus, chordal, css, greedy, swap, formula, pointer, pointer_search]
variants:
  1 bit / AQNM: [system.bits=1]
  1 bit / Lloyd-Max: [system.bits=1, scoring=symbols]
  2 bits / AQNM: [system.bits=2]
  2 bits / Lloyd-Max: [system.bits=2, scoring=symbols]
  3 bits / AQNM: [system.bits=3]
  3 bits / Lloyd-Max: [system.bits=3, scoring=symbols]
  4 bits / AQNM: [system.bits=4]
  4 bits / Lloyd-Max: [system.bits=4, scoring=symbols]
plot:
  name: quantiser
  figures: [sum_rate]
