# LunarLander, for every algorithm. It needs the box2d extra.
model:
  init_args:
    env: LunarLander-v3
