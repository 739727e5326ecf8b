# @package _global_
channel:
  _target_: mmlearn.PathListChannels
  path: null  # arrays [user, path] named gain, azimuth and elevation, or a DeepMIMO 4 scenario
  speed_kmh: null  # a speed, or a list that each user draws from; null is fresh phases in each slot
  normalize: user  # or drop, none
  portion: [0, 1]  # the range of the list's users to use
  pair: null  # such as t001_tx000_r000; needed only if a DeepMIMO scenario holds several
  axes: null  # [path,user] for arrays that were saved that way; null is [user,path]
  carrier_hz: null  # gives each path the phase of its delay, where the gains lack it
  bearing_deg: 0  # the azimuth that the array faces, in the list's own frame
  tilt_deg: 0  # how far below the horizontal it faces

system:
  users: null  # 200, or about half of a smaller pool
  carrier_hz: null  # a DeepMIMO scenario's own, or else channel.carrier_hz, or else 28 GHz
