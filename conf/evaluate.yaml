defaults:
  - common
  - _self_
  - system: paper
  - channel: geometric
  - beams: random
  - combiner: one_stage
  - receiver: zf
  - csi: perfect
  - fairness: none
  - scoring: aqnm
  - link: shannon
  - traffic: full_buffer
  - transmit: full
  - power: default
  - scheduler: all
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

output_dir: outputs/evaluate/${now:%Y-%m-%d_%H-%M-%S_%f}
drops: null  # 1,000; 32 where slots is set; fewer of channel=sites; or all of a file's
slots: null  # the length of a drop; null is fairness.slots, which is 1 without fairness
settling_slots: null  # the first slots, which no metric counts; null plays a warm-up before them all
air: {}  # choose files of air/ with air=[blockage]
metrics: []  # your own, each the name of a file in metric/
objective: null  # the metric that ranks, tunes and rewards; null follows from the other settings
constraints: {}  # the worst mean allowed of some metrics, as in +constraints.late_share=0.01
tuning_drops: null  # 128, or fewer where a drop has several slots or subcarriers
reference: greedy  # paired differences are taken from this scheduler
also_score: []  # other scorings of the same schedules, such as [aqnm, symbols]
backend: auto  # a compiled kernel where there is one; or torch, compiled
timed_drops: 0  # drops also decided one at a time, for the time of one decision
workers: auto  # how many processes share the work; auto goes by the job's cores and memory
write_mat: false  # also write the schedules and rates as MAT
trace: false  # also keep every block that was sent, for mmlearn.read_blocks

# name: [checkpoints]. Each adds a row, the mean over its checkpoints (one for each training seed).
networks: {}

sweep:
  key: null  # any numeric key, such as system.snr_db
  values: []

# label: [overrides]. Each is run at every point. A label "a / b" is line b of subplot a.
variants: {}

plot:
  name: sum_rate  # of the PNG and PDF; this default stands for whatever they show
  title: null
  kind: means  # or candidates, grid, rate_cdf, goodput_cdf, speed, tradeoff, timeline, map
  figures: [sum_rate, shortfall]  # one subplot each; this default adapts to the objective
  x: null  # feedback_bits draws against that, in place of the swept key
  theory: []  # any of proposition1, proposition2, unquantised

hydra:
  help:
    template: |
      Compare schedulers on the same drops. Prints a table, and writes results.json, results.csv,
      results.tex, per-drop arrays and a plot into output_dir. The same command with the same
      output_dir resumes.

      Examples:
        mmlearn-evaluate drops=200 system.bits=1
        mmlearn-evaluate scheduler=css scheduler.epsilon=0.3
        mmlearn-evaluate 'scheduler.names=[css,greedy,pointer]' scheduler.checkpoint=best.ckpt
        mmlearn-evaluate '+networks.mine=[seed0/best.ckpt,seed1/best.ckpt,seed2/best.ckpt]'
        mmlearn-evaluate experiment=fig2a
        mmlearn-evaluate sweep.key=system.users 'sweep.values=[50,100,200]'
        mmlearn-evaluate channel=file channel.path=H.mat 'channel.axes=[antenna,user,drop]'
        mmlearn-evaluate --config-dir my/conf 'scheduler.extra=[mine]'

      Choices (group=option), of which loss, optimizer, policy, recipe, reward and trainer are train's:
      $APP_CONFIG_GROUPS
      Settings (key=value):
      $CONFIG
