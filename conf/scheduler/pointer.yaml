_target_: mmlearn.Pointer
checkpoint: null  # null is the shipped one for this csi
csi: ${csi.name}
