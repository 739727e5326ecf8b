# @package _global_
channel:
  _target_: mmlearn.FileChannels
  path: null
  axes: null  # such as [antenna,user,drop]; beam in place of antenna means already combined
  variable: null  # needed only if the file holds several candidates
  select: {}  # axis: index, for any axis that is not drop, user, antenna, beam or subcarrier
  normalize: user  # or drop, none
  portion: [0, 1]  # the range of the file's drops (or of a pool's users) to use

# null sizes come from the file
system:
  antennas: null
  rf_chains: null
  users: null
  subcarriers: null
