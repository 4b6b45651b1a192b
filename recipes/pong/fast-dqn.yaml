description: DQN in the fast setting, without extensions
extends: _fast-value
model:
  class_path: DQN
  init_args:
    loss: squared
