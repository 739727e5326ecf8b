# @package _global_
# The quantisation-aware MMSE receiver beside ZF.
drops: 200
scheduler:
  names: [sus, css, greedy, pointer]
sweep:
  key: system.snr_db
  values: [-10, 0, 10, 20]
variants:
  ZF: [receiver=zf]
  MMSE: [receiver=mmse]
plot:
  name: mmse
