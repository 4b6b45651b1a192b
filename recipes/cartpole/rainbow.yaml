description: Rainbow on CartPole
extends: _value
model:
  class_path: Rainbow
  init_args:
    epsilon: null
    lr: {start: 2e-3, end: 0}
