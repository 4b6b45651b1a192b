description: NPG on CartPole
extends: _trust-region
model:
  class_path: NPG
