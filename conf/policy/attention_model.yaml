_target_: mmlearn.AttentionModel
width: 64
layers: 2
heads: 4
chains: 40  # the width of the input; fewer RF chains are padded, and more wrap around
candidates: 96  # the strongest users are read; null is all of them
