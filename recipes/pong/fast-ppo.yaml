description: PPO in the fast setting
extends: _fast
model:
  class_path: PPO
  init_args:
    batch_size: 64
    update_epochs: 4
    clip_range: 0.1
    entropy_coef: 0.01
