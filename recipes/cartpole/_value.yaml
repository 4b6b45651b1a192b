# CartPole, for the DQN family.
extends: _task
model:
  init_args:
    total_timesteps: 49_920
    timesteps_per_epoch: 4992
    num_envs: 8
    rollout_length: 8
    updates_per_rollout: 16
    batch_size: 64
    hidden_sizes: [128, 128]
    lr: {start: 4e-3, end: 0}
    n_step: 5
    target_update_interval: 64
    epsilon: {start: 1.0, end: 0.2, fraction: 0.1}
