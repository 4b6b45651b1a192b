description: REINFORCE on Pendulum
extends: _task
model:
  class_path: REINFORCE
  init_args:
    total_timesteps: 600_000
    timesteps_per_epoch: 60_000
    num_envs: 16
    gamma: 0.95
    lr: {start: 0.02, end: 0}
    baseline: value
    normalize_advantages: true
