# The accelerated setting. The target is copied every 1,000 timesteps, which is 250 updates.
extends: _task
model:
  init_args:
    rollout_length: 1
    updates_per_rollout: 2
    batch_size: 128
    buffer_size: 1_000_000
    learning_starts: 10_000
    target_update_interval: 250
    epsilon: {schedule: exponential, start: 1.0, end: 0.01, timesteps: 30_000}
