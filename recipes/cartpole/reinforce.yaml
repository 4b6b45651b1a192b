description: REINFORCE on CartPole
extends: _task
model:
  class_path: REINFORCE
  init_args:
    total_timesteps: 200_000
    num_envs: 8
    lr: {start: 0.005, end: 0}
    baseline: value
    normalize_advantages: true
