_target_: mmlearn.PointerNetwork
width: 32
attention: true
