_target_: baselines.RandomBeamforming
active_beams: null  # null is tuned
