description: Rainbow on Pong
extends: _value
model:
  class_path: Rainbow
  init_args:
    epsilon: null
