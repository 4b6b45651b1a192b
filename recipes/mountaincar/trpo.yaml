description: TRPO on MountainCar
extends: _task
model:
  class_path: TRPO
  init_args:
    total_timesteps: 99_840
    timesteps_per_epoch: 10_000
    rollout_length: 64
    max_kl: 0.03
    damping: 0.03
    lr: 3e-3
