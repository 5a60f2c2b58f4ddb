# The 784-128-10 network with no learning rate and no schedule to choose.
model: MLP
optimizer:
  class_path: AutoAdam
  init_args:
    average: true  # validation, the test and the checkpoint get an average of the weights
data:
  batch_size: 128
trainer:
  max_epochs: 10
