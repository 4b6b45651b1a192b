# MountainCar, for the DQN family.
model:
  init_args:
    env: MountainCar-v0
    total_timesteps: 120_000
    timesteps_per_epoch: 12_000
    gamma: 0.98
    num_envs: 4
    rollout_length: 4
    updates_per_rollout: 8
    batch_size: 128
    buffer_size: 10_000
    lr: {start: 4e-3, end: 0}
    target_update_interval: 300
    epsilon: {start: 1.0, end: 0.07, fraction: 0.2}
