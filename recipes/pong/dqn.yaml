description: DQN on Pong
extends: _value
model:
  class_path: DQN
