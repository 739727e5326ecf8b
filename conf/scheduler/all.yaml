names: [random, rbf, mbas, sus, chordal, css, greedy, greedy_tuned, swap, formula, pointer, pointer_search, bound]
extra: []  # more names, such as search, joint or your own

# A value here goes to every member that has the key.
epsilon: null
max_overlap: null
threshold: null
dominant_beams: null
backoff_db: null
shortlist: null
checkpoint: null
adapt: null
revisions: null
samples: null
scoring: null
