_target_: mmlearn.Formula
csi: ${csi.name}
