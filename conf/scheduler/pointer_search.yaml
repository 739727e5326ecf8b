_target_: mmlearn.PointerSearch
checkpoint: null  # null is the shipped one for this csi, scoring and receiver
csi: ${oc.select:csi.name,own}
denoise: null  # with csi=noisy; null is tuned for the shipped weights
samples: null  # decodings; null is 2
temperature: null  # null is 4
polish: null  # rounds of fresh starts; null is 1, and 0 makes no revisions
revisions: null  # the most places to reopen after each start; null is enough to settle
shortlist: null  # how many users the network looks at; null is 96
