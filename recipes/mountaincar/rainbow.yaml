description: Rainbow on MountainCar
extends: c51
model:
  class_path: Rainbow
  init_args:
    epsilon: null
