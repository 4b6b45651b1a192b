description: DQN on Acrobot
extends: _value
model:
  class_path: DQN
