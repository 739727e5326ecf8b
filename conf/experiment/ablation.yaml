# @package _global_
# What each part of the pointer adds, and what the rivals gain by the same revisions.
drops: 2000
reference: greedy_tuned
scheduler:
  names: [greedy, shortlist_only, look_ahead_only, pointer_unrevised, pointer, look_ahead_revised,
          css_revised, greedy_tuned, greedy_revised, swap_tuned]
variants:
  '6 dB, 3 bits': []
  '20 dB, 3 bits': [system.snr_db=20]
  '6 dB, 1 bit': [system.bits=1]
plot:
  name: ablation
  figures: [difference]
