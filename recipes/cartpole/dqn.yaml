description: DQN on CartPole
extends: _value
model:
  class_path: DQN
