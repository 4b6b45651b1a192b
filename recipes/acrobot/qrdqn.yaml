description: QR-DQN on Acrobot
extends: _value
model:
  class_path: QRDQN
