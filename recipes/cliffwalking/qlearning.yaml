description: Q-learning on CliffWalking
model:
  class_path: QLearning
  init_args:
    env: CliffWalking-v1
    total_timesteps: 30_000
    lr: 0.5
    eval_episodes: 1
    eval_max_steps: 100
