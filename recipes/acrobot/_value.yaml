# Acrobot, for the DQN family.
extends: _task
model:
  init_args:
    total_timesteps: 99_968
    num_envs: 8
    rollout_length: 8
    updates_per_rollout: 16
    buffer_size: 50_000
    layer_norm: false
    normalize_observations: false
    lr: {start: 2e-3, end: 0}
    n_step: 3
    target_update_interval: 128
    epsilon: {start: 1.0, end: 0.02, fraction: 0.12}
    normalize_rewards: false
