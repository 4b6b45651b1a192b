description: C51 on Acrobot
extends: _value
model:
  class_path: C51
