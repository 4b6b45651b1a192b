# MountainCar, for the DQN family.
extends: _task
model:
  init_args:
    total_timesteps: 120_000
    timesteps_per_epoch: 12_000
    lr: {start: 3e-3, end: 0}
    epsilon: {start: 1.0, end: 0.05, fraction: 0.1}
    normalize_rewards: false
