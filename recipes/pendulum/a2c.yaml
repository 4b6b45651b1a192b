description: A2C on Pendulum
extends: _task
model:
  class_path: A2C
  init_args:
    total_timesteps: 499_968
    timesteps_per_epoch: 50_000
    num_envs: 32
    rollout_length: 8
    gamma: 0.93
    gae_lambda: 0.9
    lr: {start: 4e-3, end: 0}
