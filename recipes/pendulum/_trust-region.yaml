# Pendulum, for NPG and TRPO.
extends: _task
model:
  init_args:
    total_timesteps: 140_000
    timesteps_per_epoch: 14_000
    rollout_length: 256
    critic_epochs: 5
