_target_: mmlearn.Pointer
checkpoint: null  # null is the shipped one for this csi, scoring and receiver
csi: ${oc.select:csi.name,own}
denoise: null  # with csi=noisy; null is tuned for the shipped weights
shortlist: 48  # how many users the network looks at, where the pointer's are 96
revisions: 0  # the most places to reopen after its picks
