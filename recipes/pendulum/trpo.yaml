description: TRPO on Pendulum
extends: _trust-region
model:
  class_path: TRPO
