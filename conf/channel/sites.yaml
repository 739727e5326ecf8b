# @package _global_
channel:
  _target_: mmlearn.Sites
  sites: 7  # or 1, 19; each has three cells of system.users
  distance_m: 200  # between neighbouring sites
  max_power_dbm: 23  # of a user
  noise_figure_db: 7  # of the base station
  neighbours: true  # false keeps the layout, and takes the other cells' senders away
  exact_interferers: auto  # how many keep their paths; auto is 32 or as many as matter, null is all
  speed_kmh: null  # a speed, or a list that each user draws from; null is fresh fading in each slot

system:
  snr_db: null  # the layout sets each user's SNR
