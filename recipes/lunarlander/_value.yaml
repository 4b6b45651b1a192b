# LunarLander, for the DQN family.
extends: _task
model:
  init_args:
    total_timesteps: 100_000
    timesteps_per_epoch: 10_000
    num_envs: 8
    rollout_length: 4
    updates_per_rollout: 16
    batch_size: 128
    buffer_size: 50_000
    hidden_sizes: [128, 128]
    lr: {start: 1e-3, end: 1e-4}
    n_step: 3
    target_update_interval: 250
    epsilon: {start: 1.0, end: 0.05, fraction: 0.12}
