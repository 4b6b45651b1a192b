# Pendulum, for NPG and TRPO.
extends: _task
model:
  init_args:
    rollout_length: 128
    max_kl: 0.02
    damping: 0.01
