_target_: mmlearn.GeometricChannels
mean_paths: 3  # 0 gives every user one path
aligned: false
snr_spread_db: ${oc.select:_snr_spread_db,0}  # the range of the users' long-term SNRs
max_delay: 4  # in samples; matters with several subcarriers
elevation_spread_deg: 60  # the range of elevations; matters with several rows
speed_kmh: null  # a speed, or a list that each user draws from; null is fresh fading in each slot
