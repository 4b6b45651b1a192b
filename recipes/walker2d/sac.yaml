description: SAC on MuJoCo's Walker2d
extends: ../_locomotion
model:
  init_args:
    env: Walker2d-v5
