# @package _global_
channel:
  _target_: mmlearn.PathListChannels
  path: null  # arrays [user, path] named gain, azimuth and elevation, or a DeepMIMO 4 scenario
  speed_kmh: null  # a speed, or a list that each user draws from; null is fresh phases in each slot
  normalize: user  # or drop, none
  portion: [0, 1]  # the range of the list's users to use
  pair: null  # such as t001_tx000_r000; needed only if a DeepMIMO scenario holds several

system:
  users: null  # 200, or about half of a smaller pool
