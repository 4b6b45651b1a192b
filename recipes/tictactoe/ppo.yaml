description: PPO on tic-tac-toe, by self-play
extends: _task
model:
  class_path: PPO
  init_args:
    total_timesteps: 200_000
    rollout_length: 32
    update_epochs: 6
    hidden_sizes: [128, 128]
    activation: relu
    lr: {start: 2e-3, end: 0}
    gae_lambda: 0.6
    entropy_coef: {start: 0.3, end: 0.1}
