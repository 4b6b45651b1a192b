description: DQN in the fast setting, without switches
extends: _fast-value
model:
  class_path: DQN
  init_args:
    loss: squared
