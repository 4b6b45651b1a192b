description: A2C on Acrobot
extends: _policy
model:
  class_path: A2C
  init_args:
    total_timesteps: 499_968
    timesteps_per_epoch: 50_000
    rollout_length: 16
    lr: {start: 4e-3, end: 0}
    entropy_coef: {start: 0.01, end: 0}
