# An untrained pointer with everything else switched on.
_target_: mmlearn.Revised
scheduler: {_target_: mmlearn.Pointer, revisions: 0, network: {_target_: mmlearn.PointerNetwork}}
