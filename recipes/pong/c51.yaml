description: C51 on Pong
extends: _value
model:
  class_path: C51
