# An untrained pointer with no look-ahead, which is greedy on the shortlist, and may stop.
_target_: mmlearn.Pointer
network: {_target_: mmlearn.PointerNetwork, look_ahead: false}
