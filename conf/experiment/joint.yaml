# @package _global_
# Beams and users chosen together, beside greedy on given beams.
drops: 500
scheduler:
  names: [greedy]
variants:
  random beams: []
  strongest beams: [beams=strongest]
  all beams seen: ['scheduler.names=[joint]']
plot:
  name: joint
  figures: [sum_rate]
