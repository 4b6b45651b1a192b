# LunarLander, for the policy gradients.
extends: _task
model:
  init_args:
    total_timesteps: 200_000
    timesteps_per_epoch: 20_000
    num_envs: 16
    gamma: 0.995
    normalize_observations: true
    normalize_rewards: true
