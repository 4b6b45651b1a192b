description: REINFORCE on CartPole
extends: _task
model:
  class_path: REINFORCE
  init_args:
    total_timesteps: 150_000
    timesteps_per_epoch: 15_000
    num_envs: 8
    lr: {start: 4e-3, end: 0}
    entropy_coef: 0
    baseline: value
    normalize_advantages: true
    normalize_observations: false
