_target_: mmlearn.RayleighChannels
snr_spread_db: ${oc.select:_snr_spread_db,0}  # the range of the users' long-term SNRs
max_delay: 4  # in samples; matters with several subcarriers
speed_kmh: null  # a speed, or a list that each user draws from; null is fresh fading in each slot
