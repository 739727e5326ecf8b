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
  - policy: pointer
  - loss: reinforce
  - reward: sum_rate
  - optimizer: adam
  - trainer: single
  - recipe: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

output_dir: outputs/train/${now:%Y-%m-%d_%H-%M-%S_%f}
start_from: null  # weights to begin with: a checkpoint, or the name of shipped ones
slots: null  # the length of a drop; null is fairness.slots, which is 1 without fairness
settling_slots: null  # the first slots, which validation does not count; null plays a warm-up before them all
air: {}  # choose files of air/ with air=[blockage]
metrics: []  # your own, each the name of a file in metric/
objective: null  # the metric that ranks, tunes and rewards; null follows from the other settings
constraints: {}  # the worst mean allowed of some metrics, as in +constraints.late_share=0.01
lr_schedule: {}  # a _target_ to call with the optimiser; by default a warm-up and a linear fall
callbacks: {}  # name: {_target_: a Lightning callback}
loggers: {}  # name: {_target_: a Lightning logger}, beside TensorBoard
references: null  # logged beside the policy; null is [css, greedy, greedy_tuned], or [index_tuned] over time
vary: {}  # lists of values to draw from for each batch; see recipe/pointer.yaml
weighted_share: 0  # the share of batches with user weights, for fairness

hydra:
  help:
    template: |
      Train a policy. Writes checkpoints/best.ckpt, checkpoints/last.ckpt and
      TensorBoard logs into output_dir. The same command with the same output_dir resumes.

      Examples:
        mmlearn-train system.bits=1 trainer.max_steps=500 output_dir=runs/one_bit
        mmlearn-train recipe=pointer
        mmlearn-train channel=file channel.path=H.mat 'channel.axes=[antenna,user,drop]'
        mmlearn-train loss=ppo link=mcs slots=100 channel.speed_kmh=3 csi=sounded
        mmlearn-train trainer=ddp trainer.devices=2

      Choices (group=option), of which experiment, power and scheduler are evaluate's:
      $APP_CONFIG_GROUPS
      Settings (key=value):
      $CONFIG
