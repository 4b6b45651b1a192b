description: SAC on BipedalWalker
extends: ../_locomotion
model:
  init_args:
    env: BipedalWalker-v3
    gamma: 0.98
    updates_per_rollout: 8
