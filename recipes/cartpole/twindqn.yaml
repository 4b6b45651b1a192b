description: Twin DQN on CartPole
extends: _value
model:
  class_path: TwinDQN
