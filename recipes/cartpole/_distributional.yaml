# CartPole, for QR-DQN and its Rainbow.
extends: _value
model:
  init_args:
    total_timesteps: 24_960
    num_envs: 8
    rollout_length: 8
    updates_per_rollout: 16
    batch_size: 64
    lr: {start: 2e-3, end: 0}
    n_step: 10
    epsilon: {start: 1.0, end: 0.1, fraction: 0.1}
