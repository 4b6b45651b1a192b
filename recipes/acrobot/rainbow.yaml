description: Rainbow on Acrobot
extends: _value
model:
  class_path: Rainbow
  init_args:
    epsilon: null
    updates_per_rollout: 8
