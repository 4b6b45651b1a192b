description: PPO on tic-tac-toe, by self-play
extends: _task
model:
  class_path: PPO
  init_args:
    total_timesteps: 400_000
    num_envs: 64
    rollout_length: 32
    batch_size: 512
    update_epochs: 6
    hidden_sizes: [128, 128]
    activation: relu
    lr: {start: 2e-3, end: 0}
    gae_lambda: 0.3
    entropy_coef: {start: 0.5, end: 0.25}
