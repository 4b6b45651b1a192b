description: XQC on Pendulum
model:
  class_path: XQC
  init_args:
    env: Pendulum-v1
    total_timesteps: 10_000
    timesteps_per_epoch: 2000
