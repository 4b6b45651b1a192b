description: The paper's PPO on CartPole
extends: _policy
model:
  class_path: PPO
  init_args:
    rollout_length: 32
    batch_size: 32
    update_epochs: 3
    clip_range: 0.1
