# @package _global_
# Sum rate through the real quantiser, against the time of one decision.
defaults:
  - override /scoring: bussgang

drops: 1000
timed_drops: 300
also_score: [aqnm]
reference: greedy_tuned
scheduler:
  names: [css, css_tuned, greedy, greedy_tuned, greedy_shortlist, swap_tuned, swap_shortlist,
          formula_tuned, pointer_fast, pointer, pointer_search]
variants:
  '6 dB, 3 bits': []
  '20 dB, 3 bits': [system.snr_db=20]
  '6 dB, 1 bit': [system.bits=1]
plot:
  name: speed
  kind: speed
