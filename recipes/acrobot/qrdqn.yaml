description: QR-DQN on Acrobot
extends: _value
model:
  class_path: QRDQN
  init_args:
    num_quantiles: 10
