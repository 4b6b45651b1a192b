# CartPole, for every algorithm.
model:
  init_args:
    env: CartPole-v1
