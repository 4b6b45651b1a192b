description: QR-DQN on CartPole
extends: _distributional
model:
  class_path: QRDQN
  init_args:
    num_quantiles: 10
