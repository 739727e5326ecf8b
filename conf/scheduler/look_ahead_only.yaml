# An untrained pointer, which goes by its hand-written look-ahead.
_target_: mmlearn.Pointer
network: {_target_: mmlearn.PointerNetwork}
