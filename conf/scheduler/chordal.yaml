_target_: baselines.Chordal
threshold: null  # null is tuned
count_paths: visible  # all is the form printed in the paper
