description: A2C on LunarLander
extends: _policy
model:
  class_path: A2C
  init_args:
    lr: {start: 2e-3, end: 0}
