description: PPO on CartPole
extends: _task
model:
  class_path: PPO
  init_args:
    total_timesteps: 100_000
    timesteps_per_epoch: 10_000
    rollout_length: 32
    batch_size: 256
    update_epochs: 20
    gamma: 0.98
    gae_lambda: 0.8
    lr: {start: 1e-3, end: 0}
    entropy_coef: 0
    normalize_observations: false
    normalize_rewards: false
    clip_range: {start: 0.2, end: 0}
