description: C51 on MountainCar
extends: _value
model:
  class_path: C51
