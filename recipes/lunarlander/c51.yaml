description: C51 on LunarLander
extends: _support
model:
  class_path: C51
