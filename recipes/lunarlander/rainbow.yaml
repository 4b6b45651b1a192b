description: Rainbow on LunarLander
extends: _support
model:
  class_path: Rainbow
  init_args:
    epsilon: null
