description: The paper's A2C on CartPole
extends: _policy
model:
  class_path: A2C
  init_args:
    rollout_length: 5
