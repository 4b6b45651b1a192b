description: The paper's QR-DQN on CartPole
extends: _value
model:
  class_path: QRDQN
  init_args:
    loss: pinball
