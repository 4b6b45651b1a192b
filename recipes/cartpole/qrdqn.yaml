description: QR-DQN on CartPole
extends: _value
model:
  class_path: QRDQN
