# @package _global_
# Sionna RT's cfr(): [rx, rx_ant, tx, tx_ant, time, subcarrier], with the users as receivers.
defaults:
  - file
  - _self_

channel:
  axes: [user, ue_ant, tx, antenna, time, subcarrier]
  layouts:  # its default output is a pair of real and imaginary parts
    - [complex, user, ue_ant, tx, antenna, time, subcarrier]
  select: {ue_ant: 0, tx: 0, time: 0, subcarrier: 0}  # null keeps the snapshots, or the band
  element_order: [polarisation, column, row]  # as in PlanarArray
