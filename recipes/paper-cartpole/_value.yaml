# The paper's value-based runs.
extends: _task
model:
  init_args:
    layer_norm: false
    n_step: 1
    num_envs: 1
    rollout_length: 1
    updates_per_rollout: 1
    batch_size: 32
    buffer_size: 1000
    learning_starts: 128
    target_update_interval: 100
    epsilon: {schedule: exponential, start: 1.0, end: 0.01, timesteps: 500}
    normalize_rewards: false
