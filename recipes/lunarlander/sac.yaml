description: SAC on LunarLanderContinuous
model:
  class_path: SAC
  init_args:
    env: LunarLanderContinuous-v3
    total_timesteps: 150_000
    timesteps_per_epoch: 10_000
    learning_starts: 5000
    policy_delay: 2
    n_step: 5
    gamma: 0.995
    lr: {start: 1e-3, end: 1e-4}
    # With less exploration it learns to hover, and never finds the reward for coming to rest.
    exploration_noise: pink
    temperature: {start: 0.25, end: 0.05}
    normalize_observations: false
    normalize_rewards: false
