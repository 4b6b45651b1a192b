description: PPO on Acrobot
extends: _policy
model:
  class_path: PPO
  init_args:
    total_timesteps: 200_000
    batch_size: 256
    update_epochs: 6
    gae_lambda: 0.94
    lr: {start: 1.5e-3, end: 0}
