# @package _global_
# Figure 5: leakage with several paths.
defaults: [fig2a, _self_]

scheduler:
  names: [chordal, css, pointer]
variants:
  aligned: [channel.aligned=true]
  arbitrary: [channel.aligned=false]
plot:
  name: fig5
