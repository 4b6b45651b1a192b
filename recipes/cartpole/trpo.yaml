description: TRPO on CartPole
extends: _trust-region
model:
  class_path: TRPO
