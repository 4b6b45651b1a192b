# LunarLander, for the DQN family.
extends: _task
model:
  init_args:
    total_timesteps: 100_000
    timesteps_per_epoch: 10_000
    num_envs: 8
    rollout_length: 4
    buffer_size: 50_000
    gamma: 0.995
    normalize_observations: false
    lr: {start: 1.5e-3, end: 0}
    n_step: 3
    target_update_interval: 64
    epsilon: {start: 1.0, end: 0.05, fraction: 0.12}
    normalize_rewards: false
