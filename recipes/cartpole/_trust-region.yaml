# CartPole, for NPG and TRPO.
extends: _task
model:
  init_args:
    total_timesteps: 80_000
    timesteps_per_epoch: 8000
    gae_lambda: 0.98
    critic_epochs: 5
