# Pong at 84×84 on the Nature CNN, for the policy gradients.
extends: _task
model:
  init_args:
    total_timesteps: 5_000_000
    entropy_coef: 0.01
