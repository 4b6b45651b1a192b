description: Q-learning on Blackjack
model:
  class_path: QLearning
  init_args:
    env: Blackjack-v1
    total_timesteps: 300_000
    num_envs: 32
    gamma: 1.0
    lr: {start: 0.05, end: 2e-3}
    epsilon: 0.5
    eval_episodes: 1000
    timesteps_per_epoch: 30_000
