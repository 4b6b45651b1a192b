description: QR-DQN on Acrobot
extends: _value
model:
  class_path: QRDQN
  init_args:
    num_quantiles: 10
    updates_per_rollout: 32
    batch_size: 128
    lr: {start: 2e-3, end: 0}
