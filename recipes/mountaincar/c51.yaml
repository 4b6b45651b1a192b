description: C51 on MountainCar
extends: _value
model:
  class_path: C51
  init_args:
    gamma: 0.98
    # No return is positive, but a support centred on 0 makes untried states look best.
    v_min: -50
    v_max: 50
    layer_norm: false
    n_step: 3
    buffer_size: 20_000
