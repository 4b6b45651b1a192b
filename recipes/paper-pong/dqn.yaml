description: The paper's DQN, accelerated
extends: _value
model:
  class_path: DQN
  init_args:
    loss: squared
