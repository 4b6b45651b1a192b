description: C51 in the fast setting
extends: _fast-value
model:
  class_path: C51
  init_args:
    v_min: -3
    v_max: 3
