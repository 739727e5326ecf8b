# @package _global_
# The users' energy against their late packets, for three ways to lower their power.
defaults:
  - deadlines
  - _self_

objective: user_energy
constraints: {late_share: 0.025}
drops: 288
reference: index_tuned
scheduler:
  names: [index_tuned]
  power_price: 0
  checkpoint: battery  # the shipped weights of recipe=battery
sweep:
  key: scheduler.power_price
  values: [0, 0.3, 1]
variants:
  with a price: [scheduler.checkpoint=null]
  open loop:
    - scheduler.checkpoint=null
    - transmit=open_loop
    - transmit.alpha=0.5
    - sweep.key=transmit.target_db
    - sweep.values=[9,3,-1]
  trained for this limit:
    - scheduler.names=[pointer]
    - ++scheduler.adapt=false
    - scheduler.power_price=null
    - sweep.key=null
    - sweep.values=[]
plot:
  name: battery
  kind: tradeoff
  figures: [late_share, user_energy]
