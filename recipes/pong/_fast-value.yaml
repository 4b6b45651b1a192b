# The fast setting, for the DQN family.
extends: _fast
model:
  init_args:
    rollout_length: 1
    updates_per_rollout: 1
    batch_size: 64
    learning_starts: 5000
    lr: {start: 4e-4, end: 1e-4, timesteps: 200_000}
    max_grad_norm: null
    n_step: 5
    target_update_interval: 250
    epsilon: {start: 1.0, end: 0.005, timesteps: 30_000}
