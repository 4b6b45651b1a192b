description: The paper's QR-DQN, accelerated
extends: _value
model:
  class_path: QRDQN
  init_args:
    loss: pinball
