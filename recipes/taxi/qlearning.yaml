description: Q-learning on Taxi, with its action mask
model:
  class_path: QLearning
  init_args:
    env: Taxi-v4
    total_timesteps: 150_000
    lr: 0.8
