description: The paper's C51 on CartPole, with a target network
extends: _value
model:
  class_path: C51
  init_args:
    v_min: -10
    v_max: 10
