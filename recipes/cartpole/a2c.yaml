description: A2C on CartPole
extends: _task
model:
  class_path: A2C
  init_args:
    total_timesteps: 200_000
    timesteps_per_epoch: 20_000
    num_envs: 16
    # Long rollouts rely less on the critic. With short ones, more seeds miss 475 or regress.
    rollout_length: 32
    gae_lambda: 1.0
    lr: {start: 3e-3, end: 0}
    normalize_rewards: true
