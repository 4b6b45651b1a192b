description: TRPO on LunarLander
extends: _policy
model:
  class_path: TRPO
  init_args:
    total_timesteps: 199_680
    rollout_length: 64
    gae_lambda: 0.98
    max_kl: 0.03
    damping: 0.03
    lr: 3e-3
