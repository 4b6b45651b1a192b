description: QR-DQN in the fast setting
extends: _fast-value
model:
  class_path: QRDQN
  init_args:
    num_quantiles: 32
