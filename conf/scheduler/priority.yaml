_target_: mmlearn.Pointer
checkpoint: priority  # the shipped priority network, which corrects the index
csi: ${oc.select:csi.name,own}
