description: PPO on simple_spread, a team of three that shares one policy
model:
  class_path: PPO
  init_args:
    env: mpe/simple_spread-v4
    total_timesteps: 1_500_000
    timesteps_per_epoch: 150_000
    num_envs: 32
    rollout_length: 25
    batch_size: 600
    update_epochs: 10
    hidden_sizes: [128, 128]
    activation: relu
    normalize_observations: false
    gamma: 0.85
    gae_lambda: 0.5
    lr: {start: 2e-3, end: 0}
    entropy_coef: 0.03
