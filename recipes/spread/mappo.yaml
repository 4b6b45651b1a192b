description: PPO with a central critic (MAPPO) on simple_spread, a team of three
model:
  class_path: PPO
  init_args:
    env: mpe/simple_spread-v4
    central_critic: true
    total_timesteps: 360_000
    timesteps_per_epoch: 36_000
    num_envs: 16
    rollout_length: 25
    batch_size: 300
    update_epochs: 8
    hidden_sizes: [128, 128]
    activation: relu
    gamma: 0.9
    gae_lambda: 0.7
    lr: {start: 1e-3, end: 0}
    entropy_coef: 0.01
