description: C51 on CartPole
extends: _distributional
model:
  class_path: C51
  init_args:
    gamma: 0.995
