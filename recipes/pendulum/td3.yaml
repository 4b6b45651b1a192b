description: TD3 on Pendulum
model:
  class_path: TD3
  init_args:
    env: Pendulum-v1
    total_timesteps: 20_000
    timesteps_per_epoch: 2000
    normalize_observations: false
    normalize_rewards: false
    lr: 1e-3
