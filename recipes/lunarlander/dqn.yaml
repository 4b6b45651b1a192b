description: DQN on LunarLander
extends: _value
model:
  class_path: DQN
