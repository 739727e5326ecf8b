# @package _global_
# Sionna's uplink frequency response: [batch, rx, rx_ant, tx, tx_ant, time, subcarrier].
defaults:
  - file
  - _self_

channel:
  axes: [drop, rx, antenna, user, tx_ant, time, subcarrier]
  # subcarrier: null keeps the whole band, and time: null keeps each drop's snapshots as its slots
  select: {rx: 0, tx_ant: 0, time: 0, subcarrier: 0}
  element_order: [polarisation, column, row]  # of a single planar array, as in AntennaArray
