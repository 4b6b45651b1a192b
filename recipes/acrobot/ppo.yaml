description: PPO on Acrobot
extends: _policy
model:
  class_path: PPO
  init_args:
    total_timesteps: 500_000
    timesteps_per_epoch: 50_000
    batch_size: 512
    update_epochs: 6
    gae_lambda: 0.94
    lr: {start: 3e-3, end: 0}
    entropy_coef: {start: 0.01, end: 0}
