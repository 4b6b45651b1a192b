description: REINFORCE on Pendulum
extends: _task
model:
  class_path: REINFORCE
  init_args:
    total_timesteps: 1_000_000
    timesteps_per_epoch: 100_000
    num_envs: 16
    lr: {start: 0.01, end: 0}
    baseline: value
    normalize_advantages: true
