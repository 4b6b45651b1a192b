description: Rainbow in the fast setting
extends: fast-c51
model:
  class_path: Rainbow
  init_args:
    epsilon: null
    noise_sigma: 0.1
