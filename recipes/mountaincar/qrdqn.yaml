description: QR-DQN on MountainCar
extends: _value
model:
  class_path: QRDQN
