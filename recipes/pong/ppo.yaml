description: PPO on Pong
extends: _policy
model:
  class_path: PPO
  init_args:
    batch_size: 256
    update_epochs: 4
    lr: {start: 2.5e-4, end: 0}
    clip_range: 0.1
    optimizer_kwargs: {eps: 1e-5}
