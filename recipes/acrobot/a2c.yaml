description: A2C on Acrobot
extends: _policy
model:
  class_path: A2C
  init_args:
    total_timesteps: 200_000
    lr: {start: 2e-3, end: 0}
