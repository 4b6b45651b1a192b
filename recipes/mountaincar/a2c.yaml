description: A2C on MountainCar
extends: _task
model:
  class_path: A2C
  init_args:
    total_timesteps: 999_936
    timesteps_per_epoch: 100_000
    num_envs: 32
    rollout_length: 16
    gae_lambda: 0.98
    lr: {start: 0.01, end: 0}
    entropy_coef: {start: 0.01, end: 0}
