antennas: 128  # M = rows x columns x polarisations
rows: 1
polarisations: 1  # or 2
rf_chains: 40  # N
users: 200  # K
scheduled: 12  # S
bits: 3  # inf is no quantiser
quantiser: lloyd_max  # or uniform
snr_db: 6
subcarriers: 1
carrier_hz: 28.0e+9  # matters for moving users
slot_us: 125
bandwidth_hz: 1.0e+9
irc_samples: 64  # from which receiver=irc estimates the interference; null knows it exactly
