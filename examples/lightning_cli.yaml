# The settings for lightning_cli.py, which says how to run them.
seed_everything: 0
model:
  class_path: lightning_cli.Regressor
  init_args:
    width: 32
data:
  class_path: lightning_cli.Waves
  init_args:
    batch_size: 64
optimizer:
  class_path: torchopt_ext.AutoAdam  # there is no learning rate to choose
  init_args:
    average: true  # and no schedule: an average of the weights takes its place
trainer:
  max_epochs: 12
  log_every_n_steps: 4
  callbacks:
    - class_path: torchopt_ext.lightning.OptimizerSupport  # validates and saves the average
    - class_path: torchopt_ext.lightning.ReportLogger  # optional: logs what the optimizer did
      init_args:
        every_n_steps: 4
