# @package _global_
# Sum rate against time per decision.
drops: 2000
scheduler:
  names: [mbas, sus, chordal, css, greedy, swap, formula, pointer, pointer_search]
variants:
  '6 dB, 3 bits': []
  '20 dB, 3 bits': [system.snr_db=20]
  '6 dB, 1 bit': [system.bits=1]
plot:
  name: speed
  kind: speed
