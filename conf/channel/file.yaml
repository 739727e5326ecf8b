# @package _global_
channel:
  _target_: mmlearn.FileChannels
  path: null  # a file, a folder or a pattern
  axes: null  # such as [antenna,user,drop]; beam means already combined, and time gives slots
  variable: null  # needed only if the file holds several candidates; A+B is A + jB
  select: {}  # axis: index, for each axis that is cut to one index
  normalize: user  # or drop, none
  portion: [0, 1]  # the range of the file's drops (a pool's users, one long trace's snapshots) to use
  element_order: [polarisation, row, column]  # of the antenna axis on a planar array, slowest first
  layouts: []  # longer lists that hold the axes, for an array with just that many
  user_beam: first  # or best: each user's best transmit beam over the axis ue_ant or tx_ant
  carrier_hz: null  # gives each path the phase of its delay, where the gains lack it
  skip_subcarriers: []  # such as empty guard subcarriers, counting from 0

# null sizes come from the file
system:
  antennas: null
  rows: null
  polarisations: null
  rf_chains: null
  users: null
  subcarriers: null
