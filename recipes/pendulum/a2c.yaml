description: A2C on Pendulum
extends: _task
model:
  class_path: A2C
  init_args:
    total_timesteps: 400_000
    timesteps_per_epoch: 40_000
    num_envs: 16
    rollout_length: 8
    gae_lambda: 0.9
    lr: {start: 2e-3, end: 0}
