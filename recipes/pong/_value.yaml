# Pong at 84×84 on the Nature CNN, for the DQN family.
extends: _task
model:
  init_args:
    total_timesteps: 1_000_000
    rollout_length: 1
    updates_per_rollout: 1
    batch_size: 64
    learning_starts: 10_000
    lr: 1.5e-4
    n_step: 3
    target_update_interval: 250
    epsilon: {start: 1.0, end: 0.01, timesteps: 100_000}
