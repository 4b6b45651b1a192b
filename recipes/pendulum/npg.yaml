description: NPG on Pendulum
extends: _trust-region
model:
  class_path: NPG
