_target_: mmlearn.Pointer
checkpoint: null  # null is the shipped one for this csi, scoring and receiver
csi: ${oc.select:csi.name,own}
denoise: null  # with csi=noisy; null is tuned for the shipped weights
shortlist: null  # how many users the network looks at; null is 96
revisions: null  # the most places to reopen; null is enough to settle, or 0 for another network or objective
adapt: null  # tune a network over time for the cell; null is true for the shipped weights
