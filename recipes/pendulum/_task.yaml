# Pendulum, for every algorithm.
model:
  init_args:
    env: Pendulum-v1
    gamma: 0.9
    total_timesteps: 100_000
    timesteps_per_epoch: 10_000
    eval_episodes: 20
    normalize_rewards: true
    normalize_observations: false  # with it, A2C does not learn to swing up in time
