description: DQN on Acrobot
extends: _value
model:
  class_path: DQN
  init_args:
    loss: huber
    batch_size: 64
    lr: {start: 1e-3, end: 0}
    epsilon: {start: 1.0, end: 0.05, fraction: 0.12}
