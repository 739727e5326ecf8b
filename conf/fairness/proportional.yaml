# @package _global_
fairness:
  _target_: mmlearn.ProportionalFair
  slots: 200
  window: 100  # of the moving average, in slots

drops: 32  # each is 200 decisions
_snr_spread_db: 20  # the default of channel.snr_spread_db
