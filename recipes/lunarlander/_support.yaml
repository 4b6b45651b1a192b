# LunarLander's discounted returns, for C51 and Rainbow.
extends: _value
model:
  init_args:
    v_min: -200
    v_max: 200
