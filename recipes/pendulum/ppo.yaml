description: PPO on Pendulum
extends: _task
model:
  class_path: PPO
  init_args:
    rollout_length: 128
    lr: {start: 2e-3, end: 0}
