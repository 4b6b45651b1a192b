# Pendulum, for NPG and TRPO.
extends: _task
model:
  init_args:
    total_timesteps: 98_304
    timesteps_per_epoch: 10_240
    rollout_length: 256
    critic_epochs: 5
