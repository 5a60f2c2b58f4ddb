seed_everything: 0
trainer:
  accelerator: auto
  strategy: auto
  devices: 1
  num_nodes: 1
  precision: null
  logger: null
  callbacks: null
  fast_dev_run: false
  max_epochs: 1
  min_epochs: null
  max_steps: -1
  min_steps: null
  max_time: null
  limit_train_batches: null
  limit_val_batches: null
  limit_test_batches: null
  limit_predict_batches: null
  overfit_batches: 0.0
  val_check_interval: null
  check_val_every_n_epoch: 1
  num_sanity_val_steps: 0
  log_every_n_steps: null
  enable_checkpointing: null
  enable_progress_bar: null
  enable_model_summary: false
  accumulate_grad_batches: 1
  gradient_clip_val: null
  gradient_clip_algorithm: null
  deterministic: null
  benchmark: null
  inference_mode: true
  use_distributed_sampler: true
  profiler: null
  detect_anomaly: false
  barebones: false
  plugins: null
  sync_batchnorm: false
  reload_dataloaders_every_n_epochs: 0
  default_root_dir: runs
  enable_autolog_hparams: true
  model_registry: null
model:
  class_path: torchopt_ext.recipes.classifiers.MLP
  init_args:
    hidden: 4
data:
  class_path: torchopt_ext.recipes.data.Images
  init_args:
    name: null
    root: null
    batch_size: 128
    download: false
    mirror: null
optimizer:
  class_path: torchopt_ext.AutoAdam
  init_args:
    lr: 1.0
    pretrained: false
    weight_decay: 0.0
    maximize: false
    beta: 0.95
    eps: 0.0001
    block_size: 4
lr_scheduler: null
anneal: true
ckpt_path: null
weights_only: null
