_target_: mmlearn.Tuned
scheduler: mmlearn.Formula
backoff_db: null  # null is tuned
limit: null  # the most users to serve; null is tuned
stop: null  # whether to leave out users who lower the rate; null is tuned
csi: ${oc.select:csi.name,own}
varied: true  # the pointer's shortlist
