description: A2C on Pong
extends: _policy
model:
  class_path: A2C
  init_args:
    num_envs: 16
    rollout_length: 5
    advantage: n_step
    value_coef: 0.25
    lr: 7e-4
    optimizer: rmsprop
    optimizer_kwargs: {eps: 1e-5}
