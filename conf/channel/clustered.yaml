_target_: mmlearn.ClusteredChannels
clusters: 4  # crowds of users
cluster_spread_deg: 3  # the standard deviation of a user's angles about its crowd's
sector_deg: 120  # the range of azimuths
elevation_spread_deg: 30  # the range of elevations; matters with several rows
mean_paths: 2  # echoes a user, besides its line of sight
k_factor_db: 10  # the line of sight over the echoes
snr_spread_db: 20  # the range of the users' long-term SNRs
max_delay: 4  # in samples; matters with several subcarriers
speed_kmh: null  # a speed, or a list that each user draws from; null is fresh fading in each slot
