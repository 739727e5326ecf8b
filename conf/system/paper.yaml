antennas: 128  # M
rf_chains: 40  # N
users: 200  # K
scheduled: 12  # S
bits: 3  # inf is no quantiser
snr_db: 6
subcarriers: 1
