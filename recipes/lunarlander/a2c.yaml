description: A2C on LunarLander
extends: _policy
model:
  class_path: A2C
  init_args:
    total_timesteps: 499_968  # the Zoo's 200,000 are too few
    timesteps_per_epoch: 50_000
    num_envs: 8
    rollout_length: 32
    activation: relu
    entropy_coef: 0.005
    lr: {start: 3e-3, end: 0}
