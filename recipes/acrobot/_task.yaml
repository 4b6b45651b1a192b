# Acrobot, for every algorithm.
model:
  init_args:
    env: Acrobot-v1
    total_timesteps: 100_000
    timesteps_per_epoch: 10_000
