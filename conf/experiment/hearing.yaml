# @package _global_
# The gain over time taken apart. Each variant changes one part of the one before it.
defaults:
  - mobility
  - _self_

reference: proportional_fair
scheduler:
  names: [proportional_fair]
  dominant_beams: null
sweep:
  values: [3, 10, 30]
variants:
  ideal hearing, outer loop: [csi=sounded, link=mcs, link.step_db=0.3]
  real hearing: [csi.tracker=last, link=mcs, link.step_db=0.3]
  and the tracker: [link=mcs, link.step_db=0.3]
  and the robust link: []
  and a tuned scheduler: ['scheduler.names=[index_tuned]']
plot:
  name: hearing
  figures: [geometric_throughput, block_error_rate]
