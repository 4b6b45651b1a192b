description: Rainbow on CartPole
extends: c51
model:
  class_path: Rainbow
  init_args:
    epsilon: null
