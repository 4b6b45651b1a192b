description: Q-learning on slippery FrozenLake
model:
  class_path: QLearning
  init_args:
    env: FrozenLake-v1
    total_timesteps: 300_000
    lr: {start: 0.2, end: 0.005}
    epsilon: {start: 1.0, end: 0.3, fraction: 0.5}
    eval_episodes: 100
