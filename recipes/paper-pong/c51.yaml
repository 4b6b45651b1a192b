description: The paper's C51, accelerated
extends: _value
model:
  class_path: C51
  init_args:
    v_min: -10
    v_max: 10
    target_update_interval: null
