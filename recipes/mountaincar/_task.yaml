# MountainCar, for every algorithm with discrete actions.
model:
  init_args:
    env: MountainCar-v0
