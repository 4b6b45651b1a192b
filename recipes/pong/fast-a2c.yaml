description: A2C in the fast setting
extends: _fast
model:
  class_path: A2C
  init_args:
    rollout_length: 5
    lr: 7e-4
    entropy_coef: 0.01
