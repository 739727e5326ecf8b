_target_: mmlearn.Pointer
checkpoint: null  # null is the shipped one for this csi, scoring and receiver
csi: ${oc.select:csi.name,own}
revisions: 0
