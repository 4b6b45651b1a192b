description: SAC on Pendulum, with its defaults
model:
  class_path: SAC
  init_args:
    env: Pendulum-v1
    total_timesteps: 20_000
    timesteps_per_epoch: 2000
