description: Rainbow on MountainCar, without noisy layers
extends: c51
model:
  class_path: Rainbow
  init_args:
    total_timesteps: 60_000
    timesteps_per_epoch: 6000
    noisy: null  # off unless noise_sigma is given: with any that we tried, it never finds the goal
    epsilon: {start: 1.0, end: 0.05, fraction: 0.16}
