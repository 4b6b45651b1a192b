description: Rainbow on MountainCar
extends: _value
model:
  class_path: Rainbow
  init_args:
    epsilon: null
