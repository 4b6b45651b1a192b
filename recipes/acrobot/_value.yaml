# Acrobot, for the DQN family.
extends: _task
model:
  init_args:
    num_envs: 8
    rollout_length: 8
    updates_per_rollout: 16
    batch_size: 64
    buffer_size: 50_000
    hidden_sizes: [128, 128]
    lr: {start: 1e-3, end: 0}
    n_step: 3
    epsilon: {start: 1.0, end: 0.05, fraction: 0.12}
