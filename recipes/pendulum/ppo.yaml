description: PPO on Pendulum
extends: _task
model:
  class_path: PPO
  init_args:
    gamma: 0.95
    lr: {start: 2e-3, end: 0}
