description: TRPO on Acrobot
extends: _policy
model:
  class_path: TRPO
  init_args:
    total_timesteps: 99_328
    rollout_length: 64
    max_kl: 0.02
