description: C51 on CartPole
extends: _value
model:
  class_path: C51
