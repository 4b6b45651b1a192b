description: SAC on MuJoCo's Hopper
extends: ../_locomotion
model:
  init_args:
    env: Hopper-v5
