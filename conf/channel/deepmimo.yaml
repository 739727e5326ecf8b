# @package _global_
# DeepMIMO's [user, ue_ant, bs_ant, subcarrier]: one pool, from which each drop draws K users.
defaults:
  - file
  - _self_

channel:
  axes: [user, ue_ant, antenna, subcarrier]
  layouts:  # compute_channels(times=...) adds an axis; +channel.select.time=null keeps it
    - [user, ue_ant, antenna, subcarrier, time]
    - [user, ue_ant, antenna, path, time]
  select: {ue_ant: 0, subcarrier: 0}  # subcarrier: null keeps the whole band
  element_order: [row, column]  # the base station's shape is [columns, rows]
