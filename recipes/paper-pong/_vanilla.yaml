# The vanilla setting: one env, and one update a timestep.
model:
  init_args:
    num_envs: 1
    updates_per_rollout: 1
    batch_size: 32
    target_update_interval: 1000
