# SAC for legged robots, with few timesteps. LayerNorm keeps the critics steady at this rate.
model:
  class_path: SAC
  init_args:
    total_timesteps: 100_000
    timesteps_per_epoch: 10_000
    learning_starts: 3000
    normalize_observations: true
    critic_layer_norm: true
    n_step: 3
    updates_per_rollout: 16
    policy_delay: 2
    lr: {start: 1e-3, end: 1e-4}
    normalize_rewards: false
