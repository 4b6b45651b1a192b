description: MAPPO on simple_spread, for a million steps of the world
extends: mappo
model:
  init_args:
    total_timesteps: 3_000_000
    timesteps_per_epoch: 300_000
