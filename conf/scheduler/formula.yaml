_target_: mmlearn.Formula
csi: ${oc.select:csi.name,own}
