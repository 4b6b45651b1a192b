description: QR-DQN on LunarLander
extends: _value
model:
  class_path: QRDQN
