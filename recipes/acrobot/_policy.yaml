# Acrobot, for the policy gradients.
extends: _task
model:
  init_args:
    num_envs: 16
    normalize_observations: true
    normalize_rewards: true
