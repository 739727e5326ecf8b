seed: 0
threads: 1
device: cpu
precision: single  # or double

# The commands write their own files, and only once the settings have been checked.
hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: ${output_dir}
    subdir: ${hydra.job.num}
  job:
    chdir: false
