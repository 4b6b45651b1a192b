description: DQN on MountainCar
extends: _value
model:
  class_path: DQN
