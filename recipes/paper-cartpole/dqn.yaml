description: The paper's DQN on CartPole
extends: _value
model:
  class_path: DQN
  init_args:
    loss: squared
