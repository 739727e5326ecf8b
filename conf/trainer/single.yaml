max_steps: 3000  # 0 saves the untrained weights
drops_per_step: 16  # on each rank
samples: 8  # schedules sampled from each drop
learning_rate: null  # the policy's own; it falls linearly to zero
validate_every: 100  # steps; checkpoints are written then
validation_drops: 256
validation_points: 32  # further operating points, drawn from `vary`
validation_share: 0.2  # of a file, held out for validation
clip_norm: 1.0  # a longer gradient is cut to this length; null cuts none
episode_slots: 256  # over time: a step plays at most this many slots of its drops
warm_up_slots: null  # played before those, without exploring or learning; null is the scenario's, up to an episode's length
long_run_reward: null  # under fairness, pay for data at its long-run worth; null does so after the scenario's warm-up
learned_slots: 8  # how many of an episode's slots, drawn at random, the loss is given
discount: 0.95  # of a reward, for each slot that it comes later
validation_episodes: 16  # over time: the most validation drops, and twice the most further points
strategy: auto
devices: 1
num_nodes: 1
