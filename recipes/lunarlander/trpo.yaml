description: TRPO on LunarLander
extends: _policy
model:
  class_path: TRPO
  init_args:
    total_timesteps: 399_360  # the Zoo's 200,000 are too few
    timesteps_per_epoch: 40_000
    rollout_length: 64
    max_kl: 0.02
