description: SAC on MountainCarContinuous, exploring with pink noise
model:
  class_path: SAC
  init_args:
    env: MountainCarContinuous-v0
    total_timesteps: 40_000
    timesteps_per_epoch: 5000
    hidden_sizes: [64, 64]
    normalize_observations: true
    exploration_noise: pink
    learning_starts: 5000
    rollout_length: 16
    gamma: 0.999
    n_step: 5
    temperature: 0.01
    lr: {start: 1e-3, end: 1e-4}
    normalize_rewards: false
