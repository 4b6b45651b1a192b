description: PPO on MountainCar
extends: _task
model:
  class_path: PPO
  init_args:
    total_timesteps: 499_712
    timesteps_per_epoch: 50_000
    num_envs: 16
    rollout_length: 32
    update_epochs: 6
    lr: {start: 3e-3, end: 0}
    entropy_coef: {start: 0.003, end: 0}
